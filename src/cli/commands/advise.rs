//! `warmcache advise`: the hit-rate curve, drawn, and the size that it speaks for.

use super::prelude::*;
use crate::rpc::proto::GetSizingAdviceResponse as Advice;
use crate::units::entries;

/// A difference in the hit rate that is within the estimate's error, or not worth a resize.
const NEGLIGIBLE: f64 = 0.01;
/// Of all that growing could gain. The rest usually costs far more memory.
const ENOUGH_OF_THE_GAIN: f64 = 0.8;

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

/// The sentence to end with. `None` if there is no curve.
fn recommend(advice: &Advice, stats: &Stats) -> Option<String> {
    let points: Vec<_> = advice.points.iter().map(|it| (it.capacity(), it.hit_rate())).collect();
    let &(capacity, now) = points.iter().find(|it| it.0 == advice.capacity())?;
    let &(largest, best) = points.last()?;
    let smallest_with = |hit_rate| points.iter().find(|it| it.1 >= hit_rate).copied();
    let bytes_for = |capacity| {
        (capacity as f64 * stats.used_bytes() as f64 / stats.size().max(1) as f64) as u64
    };
    let sized = |capacity| match bytes_for(capacity) {
        0 => entries(capacity),
        bytes => format!("{} (about {})", entries(capacity), size(bytes)),
    };

    if best < NEGLIGIBLE {
        return Some(format!(
            "Do not resize: up to {}, hardly any key is asked for again in time.",
            entries(largest)
        ));
    }
    if best - now >= NEGLIGIBLE {
        let (larger, then) = smallest_with(now + ENOUGH_OF_THE_GAIN * (best - now))?;
        let bytes = bytes_for(larger);
        // A third of what is added goes to the reserve, and to the entries' own overhead.
        let memory = stats.memory_ceiling_bytes.filter(|&ceiling| bytes > ceiling).map(|ceiling| {
            let needed = stats.memory_limit().saturating_add((bytes - ceiling) / 2 * 3);
            format!("the memory limit to about {}", size(needed))
        });
        let limits = [
            (larger > stats.max_capacity()).then(|| "--max-capacity".into()),
            (bytes > stats.max_bytes()).then(|| "--max-bytes".into()),
            memory,
        ];
        let limits: Vec<String> = limits.into_iter().flatten().collect();
        let how = if limits.is_empty() { "the limits".into() } else { limits.join(" and ") };
        return Some(format!(
            "Raise {how} to hold {}, which would lift the hit rate from {} to {}.",
            sized(larger),
            percent(now),
            percent(then)
        ));
    }
    let (smaller, _) = smallest_with(now - NEGLIGIBLE)?;
    // Limits reserve no memory, so lowering one that is not reached saves none.
    Some(if smaller < capacity.min(stats.size()) {
        format!(
            "Shrink to {}, which would cost under one point of the {} hit rate.",
            sized(smaller),
            percent(now)
        )
    } else {
        format!(
            "Keep the present size: a larger cache would add under one point to the {} hit rate.",
            percent(now)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rpc::proto::SizingPoint;

    /// For a cache of 1,000 entries of 1 KiB, from a quarter to four times that.
    fn sentence(hit_rates: [f64; 5], held: u64) -> String {
        let point = |(capacity, hit_rate)| SizingPoint {
            capacity: Some(capacity),
            hit_rate: Some(hit_rate),
        };
        let points = [250, 500, 1000, 2000, 4000].into_iter().zip(hit_rates).map(point).collect();
        let stats = Stats {
            size: Some(held),
            used_bytes: Some(held << 10),
            max_capacity: Some(1000),
            max_bytes: Some(3 << 20),
            ..Default::default()
        };
        recommend(&Advice { points, capacity: Some(1000), ..Default::default() }, &stats).unwrap()
    }

    #[test]
    fn each_shape_of_curve_gets_its_own_advice() {
        for (hit_rates, held, start) in [
            (
                [0.1, 0.2, 0.4, 0.85, 0.9],
                1000,
                "Raise --max-capacity to hold 2,000 entries (about 2.0",
            ),
            ([0.1, 0.2, 0.4, 0.5, 0.9], 1000, "Raise --max-capacity and --max-bytes to hold 4,000"),
            ([0.5, 0.895, 0.9, 0.9, 0.9], 1000, "Shrink to 500 entries"),
            ([0.5, 0.7, 0.9, 0.9, 0.905], 1000, "Keep"),
            ([0.9; 5], 100, "Keep"),
            ([0.0; 5], 1000, "Do not resize"),
        ] {
            assert!(sentence(hit_rates, held).starts_with(start), "{}", sentence(hit_rates, held));
        }
    }
}
