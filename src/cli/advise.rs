//! `warmcache advise`: the hit-rate curve, drawn.

use anyhow::Result;
use serde_json::json;

use super::escape::escape;
use super::format::{bar, percent, table};
use super::output::Output;
use super::recommend::recommend;
use super::remote::{DefaultTimeout, Remote};
use crate::rpc::proto;
use crate::units::{count, size};

pub(super) async fn run(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::OneKey, async |node| {
        let stats = node.admin().get_stats(node.request(proto::GetStatsRequest {}, None)).await?;
        let request = node.request(proto::GetSizingAdviceRequest {}, None);
        Ok(node
            .admin()
            .get_sizing_advice(request)
            .await?
            .map(|advice| (advice, stats.into_inner())))
    });
    call.await.print(output, |(advice, stats)| {
        let mean_bytes = (stats.size() > 0).then(|| stats.used_bytes() as f64 / stats.size() as f64);
        let (mut points, mut rows) = (Vec::new(), Vec::new());
        for point in &advice.points {
            let (capacity, hit_rate) = (point.capacity(), point.hit_rate());
            let bytes = mean_bytes.map(|mean| (mean * capacity as f64) as u64);
            points.push(json!({ "capacity": capacity, "hit_rate": hit_rate, "bytes": bytes }));
            let mark = if capacity == advice.capacity() { "now ▶" } else { "" };
            let memory = bytes.map_or("?".into(), size);
            rows.push(vec![mark.into(), count(capacity), memory, percent(hit_rate), bar(hit_rate)]);
        }
        let recommendation = recommend(&advice, &stats);
        let text = if rows.is_empty() {
            format!("no advice yet: {}\nRun it again once the cache has served more gets.", escape(&advice.note))
        } else {
            format!(
                "{}\n\nEstimated for LRU from {} sampled gets. Memory is at the present mean entry size.\n{}",
                table(&["", "capacity", "memory", "hit rate", ""], &[1, 2, 3], rows),
                count(advice.sampled_requests()),
                recommendation.as_deref().unwrap_or_default(),
            )
        };
        let json = json!({
            "capacity": advice.capacity(),
            "sampled_requests": advice.sampled_requests(),
            "points": points,
            "recommendation": recommendation,
            "note": Some(&advice.note).filter(|note| !note.is_empty()),
        });
        (json, text)
    })
}
