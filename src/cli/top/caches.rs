//! The part of `top` that shows each cache, on a server that has named ones.

use std::cmp::Reverse;

use ratatui::layout::Constraint::{Fill, Length};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

use super::history::{History, Rates};
use super::state::UNKNOWN;
use crate::cli::show::{escape, percent, sum_caches};
use crate::rpc::proto::CacheInfo;
use crate::units::{count, size};

/// Summed over the nodes. Those that fail come first, and then the busiest.
pub(super) fn rows(nodes: &[History]) -> Vec<Row<'static>> {
    let listed =
        nodes.iter().filter_map(|node| node.latest.as_ref().ok()).flat_map(|it| it.caches.clone());
    let rates = |cache: &CacheInfo| {
        nodes.iter().filter_map(|it| it.cache_rates.get(&cache.name)).copied().reduce(Rates::plus)
    };
    let mut caches: Vec<_> = sum_caches(listed).into_iter().map(|it| (rates(&it), it)).collect();
    caches
        .sort_by_key(|(rates, it)| Reverse((it.failing(), rates.map(|it| it.operations() as u64))));
    let row = |(rates, cache): (Option<Rates>, CacheInfo)| {
        let figures = [
            rates.and_then(Rates::hit_rate).map(percent),
            rates.map(|rates| count(rates.operations().round() as u64)),
            rates.map(|rates| count(rates.evictions.round() as u64)),
            Some(count(cache.size())),
            Some(size(cache.used_bytes())),
            cache.fullness.map(percent),
        ];
        let figures = figures.map(|it| Line::from(it.unwrap_or(UNKNOWN.into())).right_aligned());
        let name =
            escape(&cache.name).into_owned() + if cache.failing() { " (failing)" } else { "" };
        let row = Row::new([name.into()].into_iter().chain(figures));
        if cache.failing() { row.red() } else { row }
    };
    caches.into_iter().map(row).collect()
}

pub(super) fn table(rows: Vec<Row<'static>>) -> Table<'static> {
    let figures = ["hit rate", "ops/s", "evicts/s", "entries", "used", "full"];
    let figures = figures.map(|it| Line::from(it).right_aligned());
    let header = Row::new([format!("{} caches", rows.len()).into()].into_iter().chain(figures));
    let widths = [Fill(1), Length(8), Length(9), Length(9), Length(11), Length(10), Length(6)];
    Table::new(rows, widths).header(header.bold())
}
