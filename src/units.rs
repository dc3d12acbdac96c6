//! Counts and sizes, as messages show them.

/// With its thousands grouped.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// "1 entry", or "2 entries".
pub(crate) fn plural(number: u64, one: &str, many: &str) -> String {
    format!("{} {}", count(number), if number == 1 { one } else { many })
}

pub(crate) fn entries(number: u64) -> String {
    plural(number, "entry", "entries")
}

/// In the first unit in which it rounds to under 1,024.
pub(crate) fn size(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let (mut amount, mut units) = (bytes as f64 / 1024.0, "KMGTPE");
    while amount >= 1023.95 {
        (amount, units) = (amount / 1024.0, &units[1..]);
    }
    format!("{amount:.1} {}iB", &units[..1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_never_rounds_up_to_1024_of_its_unit() {
        let sizes = [0, 1023, 1024, (1 << 20) - 1, (1 << 30) - 1, 1023 << 20, u64::MAX];
        let shown = ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "1.0 GiB", "1023.0 MiB", "16.0 EiB"];
        assert_eq!(sizes.map(size), shown);
    }

    #[test]
    fn one_is_singular() {
        assert_eq!([0, 1, 1001].map(entries), ["0 entries", "1 entry", "1,001 entries"]);
    }
}
