//! Interleaved repeats, and their medians, spread and ratios.

use anyhow::Result;

/// A unit, and which way is better.
#[derive(Clone, Copy)]
pub enum Unit {
    More(&'static str),
    Less(&'static str),
}

pub struct Report {
    pub repeats: u32,
    /// For the chart: how many times better warmcache did than a peer.
    pub headlines: Vec<(String, f64)>,
}

pub fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

impl Report {
    pub fn new(repeats: u32) -> Self {
        Self { repeats, headlines: Vec::new() }
    }

    /// Runs each contender in turn, over and over. One run gives a figure for each unit. Returns, by
    /// unit and contender, how many times better the first contender did.
    pub fn compare<const N: usize>(
        &self,
        title: &str,
        units: [Unit; N],
        names: &[&str],
        mut measure: impl FnMut(usize) -> Result<[f64; N]>,
    ) -> Result<[Vec<f64>; N]> {
        let mut runs = vec![Vec::new(); names.len()];
        for _ in 0..self.repeats {
            for (contender, runs) in runs.iter_mut().enumerate() {
                runs.push(measure(contender)?);
            }
        }
        println!("\n## {title}");
        Ok(std::array::from_fn(|index| {
            let (Unit::More(unit) | Unit::Less(unit)) = units[index];
            println!("  {unit}");
            let mut first = None;
            let mut row = |name: &str, runs: &[[f64; N]]| {
                let mut samples: Vec<_> = runs.iter().map(|run| run[index]).collect();
                let middle = median(&mut samples);
                let ratio = match (units[index], *first.get_or_insert(middle)) {
                    (Unit::More(_), first) => first / middle,
                    (Unit::Less(_), first) => middle / first,
                };
                let spread = format!("({:.3} to {:.3})", samples[0], samples[samples.len() - 1]);
                let verdict = if ratio.is_normal() {
                    format!("first is {ratio:.2}x as good")
                } else {
                    String::new()
                };
                println!("    {name:<28} {middle:>10.3}  {spread:<24} {verdict}");
                ratio
            };
            names.iter().zip(&runs).map(|(name, runs)| row(name, runs)).collect()
        }))
    }

    pub fn headline(&mut self, label: impl Into<String>, ratio: f64) {
        self.headlines.push((label.into(), ratio));
    }
}
