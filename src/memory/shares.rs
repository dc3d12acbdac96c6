//! How caches divide the room that the memory limit leaves them.
//!
//! Each is entitled to the same part of its own limit, and what one does not use goes to the others.
//! But none gets less than a quarter of an even share, or a small limit beside a very large one
//! would come to almost nothing.

use crate::store::Claim;

/// The most that each may weigh, for all to fit `room`. If they fit already, these are the shares
/// of which the fullest cache has used all.
pub(super) fn shares(claims: &[Claim], room: u64) -> Vec<u64> {
    let in_use = claims.iter().filter(|claim| claim.weight > 0).count().max(1);
    let least = room / 4 / in_use as u64;
    let share = |claim: &Claim, part: f64| least.max((claim.limit as f64 * part) as u64).min(room);
    let kept =
        |part| claims.iter().map(|it| it.weight.min(share(it, part))).fold(0, u64::saturating_add);
    let wanted = kept(f64::MAX).min(room);
    // The least part that keeps that much. Positive numbers are in the order of their bits.
    let (mut low, mut high) = (0, f64::MAX.to_bits());
    while low < high {
        let middle = low + (high - low) / 2;
        if kept(f64::from_bits(middle)) >= wanted { high = middle } else { low = middle + 1 }
    }
    claims.iter().map(|claim| share(claim, f64::from_bits(low))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes weights and limits, and gives what each keeps.
    fn kept<const N: usize>(claims: [(u64, u64); N], room: u64) -> Vec<u64> {
        let claims = claims.map(|(weight, limit)| Claim { weight, limit });
        shares(&claims, room).iter().zip(claims).map(|(share, it)| it.weight.min(*share)).collect()
    }

    #[test]
    fn full_caches_keep_in_proportion_to_their_limits() {
        assert_eq!(kept([(2000, 2000), (6000, 6000), (0, 1 << 30)], 4000), [1000, 3000, 0]);
    }

    #[test]
    fn one_within_its_share_loses_nothing_and_leaves_the_rest_to_the_others() {
        assert_eq!(kept([(700, 2000), (6000, 6000)], 4000), [700, 3300]);
        assert_eq!(kept([(700, 2000), (3000, 6000)], 4000), [700, 3000]);
    }

    #[test]
    fn a_small_limit_is_not_emptied_for_a_huge_one() {
        assert_eq!(kept([(400, 400), (9000, u64::MAX)], 4000), [400, 3600]);
        assert_eq!(kept([(900, 900), (9000, 1 << 40)], 4000), [500, 3500]);
    }
}
