//! A histogram of reuse distances, and the hit rates that follow from it.

/// Distances below twice this are exact; above, each doubling has this many buckets.
const BUCKETS_PER_DOUBLING: u64 = 256;

/// Counts are in requests of the whole traffic: a sample counts for all that it stands for.
#[derive(Default)]
pub(super) struct Curve {
    buckets: Vec<f64>,
    /// First uses, and reuses from too far back to track.
    cold: f64,
    /// The real number of requests over the same time.
    pub requests: f64,
}

fn bucket(distance: u64) -> usize {
    let shift = (distance / BUCKETS_PER_DOUBLING).max(1).ilog2();
    (u64::from(shift) * BUCKETS_PER_DOUBLING + (distance >> shift)) as usize
}

impl Curve {
    pub fn add(&mut self, distance: Option<u64>, weight: f64) {
        let Some(index) = distance.map(bucket) else { return self.cold += weight };
        if self.buckets.len() <= index {
            self.buckets.resize(index + 1, 0.0);
        }
        self.buckets[index] += weight;
    }

    pub fn fade(&mut self, factor: f64) {
        let totals = [&mut self.cold, &mut self.requests];
        self.buckets.iter_mut().chain(totals).for_each(|count| *count *= factor);
    }

    /// Dividing the misses by the real number of requests, not the sample's, is SHARDS' adjustment.
    /// It cancels the luck of sampling a very hot key or not, since such a key hardly ever misses.
    pub fn hit_rate(&self, capacity: u64) -> f64 {
        let too_far: f64 = self.buckets.iter().skip(bucket(capacity)).sum();
        (1.0 - (self.cold + too_far) / self.requests.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0)
    }
}
