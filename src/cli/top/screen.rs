//! Drawing `top`. Everything fits 80 by 24.

use std::collections::HashMap;
use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, RenderDirection, Row, Sparkline, Table, Wrap};

use super::caches;
use super::history::{History, Rates};
use super::state::{self, Node, StateRow, UNKNOWN};
use crate::cli::show::{duration, escape, health, percent};
use crate::units::{count, plural};

/// The rows that the other parts need, however many nodes there are.
const OTHER_ROWS: u16 = 18;

pub(super) struct Screen<'a> {
    pub nodes: &'a [History],
    /// The node that the lower parts show. `None` is all of them together.
    pub chosen: Option<usize>,
    pub interval: Duration,
}

impl<'a> Screen<'a> {
    pub fn draw(&self, frame: &mut Frame<'_>) {
        let node_rows = (self.nodes.len().min(1000) as u16)
            .min(frame.area().height.saturating_sub(OTHER_ROWS).max(1));
        let caches = caches::rows(self.shown());
        // They take up to half of what the graphs and the hot keys would have.
        let spare = frame.area().height.saturating_sub(node_rows + 8) / 2;
        let cache_rows =
            if caches.is_empty() { 0 } else { spare.min(1 + caches.len().min(1000) as u16) };
        let has_cluster =
            self.shown().iter().any(|it| it.stats().is_some_and(|it| it.shard.is_some()));
        let heights = [
            Length(1 + node_rows),
            Length(6 + u16::from(has_cluster)),
            Length(cache_rows),
            Fill(1),
            Fill(1),
            Length(1),
        ];
        let [nodes, state, of_caches, graphs, hot_keys, keys] =
            Layout::vertical(heights).areas(frame.area());
        frame.render_widget(caches::table(caches), of_caches);
        let [hit_rate, operations] = Layout::horizontal([Fill(1), Fill(1)]).areas(graphs);
        frame.render_widget(self.node_table(node_rows.into()), nodes);
        self.draw_state(frame, state);
        self.draw_graphs(frame, hit_rate, operations);
        frame.render_widget(self.hot_keys(), hot_keys);
        let choosing = if self.nodes.len() > 1 { "   Tab: next node" } else { "" };
        let every = humantime::format_duration(self.interval);
        let mut footer = Line::from(format!("q: quit{choosing}   every {every}").dim());
        // With none up, the box above says why.
        if self.shown().iter().any(|node| node.latest.is_ok())
            && let Some(cause) = self.shown().iter().find_map(|node| node.latest.as_ref().err())
        {
            footer = Line::from(vec!["q: quit   ".dim(), escape(cause).red()]);
        }
        frame.render_widget(footer, keys);
    }

    fn shown(&self) -> &'a [History] {
        self.chosen.map_or(self.nodes, |index| &self.nodes[index..=index])
    }

    fn rates_ago(&self, rounds: usize) -> Option<Rates> {
        self.shown().iter().filter_map(|node| node.rates_ago(rounds)).reduce(Rates::plus)
    }

    fn node_table(&self, rows: usize) -> Table<'_> {
        let row = |(index, node): (usize, &History)| {
            let (stats, rates) = (node.stats(), node.rates_ago(0));
            let problems = stats.map_or(vec!["down"], health::problems);
            let colour = if problems.is_empty() { Color::Green } else { Color::Red };
            let figures = [
                rates.and_then(Rates::hit_rate).map(percent),
                rates.map(|rates| count(rates.operations().round() as u64)),
                stats.map(|stats| count(stats.size())),
                stats.and_then(|stats| stats.fullness).map(percent),
            ];
            let figures =
                figures.map(|it| Line::from(it.unwrap_or(UNKNOWN.into())).right_aligned());
            let health = Line::from(health::summary(&problems)).fg(colour);
            let number =
                if self.nodes.len() > 1 { format!("#{} ", index + 1) } else { String::new() };
            let row = Row::new(
                [(number + &escape(&node.address)).into(), health].into_iter().chain(figures),
            );
            if self.chosen == Some(index) { row.reversed() } else { row }
        };
        let mut nodes: Vec<_> = self.nodes.iter().enumerate().collect();
        if nodes.len() > rows {
            // Those that matter stay in sight.
            let is_well =
                |node: &History| node.stats().is_some_and(|it| health::problems(it).is_empty());
            nodes.sort_by_key(|&(index, node)| (self.chosen != Some(index), is_well(node)));
        }
        let first = if nodes.len() > rows {
            format!("node ({rows} of {})", nodes.len())
        } else {
            "node".into()
        };
        let figures =
            ["hit rate", "ops/s", "entries", "full"].map(|it| Line::from(it).right_aligned());
        let header = Row::new([first.into(), "health".into()].into_iter().chain(figures)).bold();
        let widths = [Fill(1), Length(20), Length(8), Length(9), Length(11), Length(6)];
        Table::new(nodes.into_iter().map(row), widths).header(header)
    }

    fn draw_state(&self, frame: &mut Frame<'_>, area: Rect) {
        let node = |(number, node): (usize, &'a History)| {
            let evictions_a_second = node.rates_ago(0).map_or(0, |it| it.evictions.round() as u64);
            Some(Node { number, stats: node.stats()?, evictions_a_second })
        };
        let all: Vec<_> =
            (self.chosen.unwrap_or(0) + 1..).zip(self.shown()).filter_map(node).collect();
        let title = match (self.shown(), &all[..]) {
            ([node], [Node { stats, .. }]) => {
                let uptime = stats.uptime.and_then(|it| it.try_into().ok()).map(duration);
                let (version, policy) = (&stats.version, &stats.policy);
                let mut title = node.address.clone();
                if stats.named_caches != Some(0) && !stats.cache.is_empty() {
                    title += &format!(", cache {}", stats.cache);
                }
                title +=
                    &format!(": warmcache {version}, {policy}, up {}", uptime.unwrap_or_default());
                if let Some(count) = stats.connections {
                    title += &format!(", {}", plural(count, "connection", "connections"));
                }
                title
            }
            ([node], _) => node.address.clone(),
            (nodes, _) => format!(
                "{} of {} nodes are up; the one that is worst off in each respect",
                all.len(),
                nodes.len()
            ),
        };
        let block = Block::bordered().title(format!(" {} ", escape(&title)));
        if all.is_empty() {
            let cause = self.shown().iter().find_map(|node| node.latest.as_ref().err());
            let text = format!("{}\nTrying again.", escape(cause.map_or("", String::as_str)));
            return frame.render_widget(
                Paragraph::new(text).red().wrap(Wrap { trim: true }).block(block),
                area,
            );
        }
        let rows = state::rows(&all).map(|StateRow { name, number, text, is_bad }| {
            let name =
                if self.shown().len() > 1 { format!("{name} #{number}") } else { name.into() };
            let row = Row::new([name, escape(&text).into_owned()]);
            if is_bad { row.red() } else { row }
        });
        let width = if self.shown().len() > 1 { 12 } else { 8 };
        frame.render_widget(Table::new(rows, [Length(width), Fill(1)]).block(block), area);
    }

    fn draw_graphs(&self, frame: &mut Frame<'_>, left: Rect, right: Rect) {
        let rates: Vec<_> =
            (0..right.width.saturating_sub(2)).map(|it| self.rates_ago(it.into())).collect();
        let graph = |title: String, points: Vec<Option<u64>>, max, colour| {
            let block = Block::bordered().title(title);
            let graph = Sparkline::default().data(points).max(max).style(Style::new().fg(colour));
            graph.direction(RenderDirection::RightToLeft).block(block)
        };
        let now = self.rates_ago(0);
        let shares = rates.iter().map(|it| Some((1000.0 * (*it)?.hit_rate()?) as u64)).collect();
        let title =
            format!(" hit rate {} ", now.and_then(Rates::hit_rate).map_or(UNKNOWN.into(), percent));
        frame.render_widget(graph(title, shares, 1000, Color::Green), left);

        let whole = |rates: Rates| rates.operations().round() as u64;
        let operations: Vec<_> = rates.iter().map(|it| it.map(whole)).collect();
        let peak = operations.iter().flatten().copied().max().unwrap_or(0);
        let title = format!(
            " ops/s {}, peak {} ",
            now.map_or(UNKNOWN.into(), |it| count(whole(it))),
            count(peak)
        );
        frame.render_widget(graph(title, operations, peak.max(1), Color::Cyan), right);
    }

    fn hot_keys(&self) -> Table<'_> {
        // A node's shares count by how busy it has lately been.
        let lately = |node: &History| {
            let rates: Vec<_> =
                node.rates.iter().take(10).flatten().map(|it| it.operations()).collect();
            (rates.iter().sum::<f64>() / rates.len().max(1) as f64).max(1e-6)
        };
        let (mut rates, mut total) = (HashMap::<&str, f64>::new(), 0.0);
        for (node, answer) in
            self.shown().iter().filter_map(|it| Some((it, it.latest.as_ref().ok()?)))
        {
            total += lately(node);
            for hot in &answer.hot_keys {
                *rates.entry(&hot.key).or_default() += hot.share() * lately(node);
            }
        }
        let mut keys: Vec<_> = rates.into_iter().collect();
        keys.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0)));
        let rows = keys.into_iter().map(|(key, rate)| {
            let figures = [percent(rate / total), format!("{}/s", count(rate.round() as u64))];
            let figures = figures.map(|it| Line::from(it).right_aligned());
            Row::new(figures.into_iter().chain([escape(key).into_owned().into()]))
        });
        let table = Table::new(rows, [Length(6), Length(11), Min(0)]).column_spacing(2);
        table.block(Block::bordered().title(" hot keys, estimated from a sample "))
    }
}
