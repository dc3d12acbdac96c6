//! Hit rates and sizing advice on the public traces.

use warmcache::{Cache, Policy};

use crate::harness::{Site, client};
use crate::proto::{GetSizingAdviceRequest, SizingPoint};
use crate::replay::hits;
use crate::traces::{self, TRACES};

fn load() -> Vec<Vec<u64>> {
    traces::read(&traces::folder().unwrap())
}

pub fn lru_gives_the_exact_hits_with_or_without_a_restart() {
    for (keys, (name, capacity, expected)) in load().iter().zip(TRACES) {
        assert_eq!(hits(keys, capacity, Policy::Lru, keys.len()), expected, "{name}");
        assert_eq!(
            hits(keys, capacity, Policy::Lru, keys.len() / 2),
            expected,
            "{name}, restarted"
        );
    }
}

pub fn tinylfu_meets_its_targets_and_keeps_them_across_a_restart() {
    let traces = load();
    let (mut mean, mut mean_restarted) = (0.0, 0.0);
    for (keys, (name, capacity, _)) in traces.iter().zip(TRACES) {
        let rate = |capacity, policy, restart_at| {
            100.0 * hits(keys, capacity, policy, restart_at) as f64 / keys.len() as f64
        };
        for size in [capacity / 2, capacity, capacity * 2] {
            let (lru, tinylfu) =
                (rate(size, Policy::Lru, keys.len()), rate(size, Policy::TinyLfu, keys.len()));
            assert!(tinylfu >= lru - 3.0, "{name} at {size}: {tinylfu:.1} against LRU's {lru:.1}");
            mean += if size == capacity { tinylfu / 6.0 } else { 0.0 };
        }
        mean_restarted += rate(capacity, Policy::TinyLfu, keys.len() / 2) / 6.0;
    }
    assert!(mean >= 60.4, "{mean:.2}");
    assert!(mean_restarted >= mean - 0.5, "{mean_restarted:.2} against {mean:.2}");
}

#[tokio::main(flavor = "current_thread")]
pub async fn advice_is_within_two_points_of_exact_replay() {
    for (keys, (name, capacity, _)) in load().iter().zip(TRACES) {
        let server = Site::new().serve(&format!("--max-capacity {capacity}"));
        let client = client(&server.address);
        for batch in keys.chunks(5000) {
            client.get_many(batch.iter().map(u64::to_string)).await.unwrap();
        }
        let advice = server.admin().get_sizing_advice(GetSizingAdviceRequest {}).await;
        let points = advice.unwrap().into_inner().points;
        let ends = [&points[0], &points[12]].map(|point| point.capacity() as usize);
        assert_eq!(ends, [capacity / 8, capacity * 8]);
        let error = |point: &SizingPoint| {
            let cache = Cache::new(point.capacity() as usize);
            keys.iter().for_each(|&key| _ = cache.get(&key).or_else(|| cache.put(key, ())));
            100.0 * (cache.stats().hit_rate() - point.hit_rate()).abs()
        };
        let mean_error = points.iter().step_by(2).map(error).sum::<f64>() / 7.0;
        println!("{name}: {mean_error:.2} points");
        assert!(mean_error <= 2.0, "{name}: {mean_error:.2}");
    }
}
