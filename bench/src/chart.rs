//! The pictures in the docs, as SVG.

use std::time::Duration;

const ROW: usize = 26;
const PARITY: f64 = 500.0;
const PER_DOUBLING: f64 = 70.0;

/// The headline ratios as bars on a logarithmic scale, left and right of parity.
pub fn svg(headlines: &[(String, f64)]) -> String {
    let height = ROW * (headlines.len() + 2);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{height}" font-family="sans-serif" font-size="14">
<rect width="820" height="{height}" fill="#fff"/>
<text x="{PARITY}" y="20" text-anchor="middle" font-weight="bold">How many times better warmcache does (1× is level)</text>
<path d="M{PARITY} 30V{}" stroke="#444"/>
"##,
        height - 10
    );
    for (index, (label, ratio)) in headlines.iter().enumerate() {
        let (top, length) = (ROW * index + 36, ratio.log2().clamp(-1.5, 3.6) * PER_DOUBLING);
        let colour = if *ratio >= 1.0 { "#2a7ab0" } else { "#d1662a" };
        let (left, width, baseline) = (PARITY + length.min(0.0), length.abs(), top + 14);
        svg += &format!(
            r#"<text x="10" y="{baseline}">{label}</text><rect x="{left:.0}" y="{top}" width="{width:.0}" height="18" fill="{colour}"/><text x="{:.0}" y="{baseline}">{ratio:.2}×</text>
"#,
            PARITY + length.max(0.0) + 6.0
        );
    }
    svg + "</svg>\n"
}

/// What one server's callers saw across a restart.
pub struct Timeline {
    pub name: &'static str,
    /// By second.
    pub hit_rates: Vec<f64>,
    pub failed_calls: usize,
    pub longest_stall: Duration,
}

/// A row of bars for each server, one bar for each second.
pub fn timelines(timelines: &[Timeline], restart_at: Duration) -> String {
    const LEFT: f64 = 310.0;
    const BAR: f64 = 44.0;
    const PITCH: f64 = 60.0;
    let seconds = timelines.iter().map(|it| it.hit_rates.len()).max().unwrap_or(1);
    let (width, bottom) = (500.0 / seconds as f64, 50.0 + PITCH * timelines.len() as f64);
    let (height, restart) = (bottom + 24.0, LEFT + width * restart_at.as_secs_f64());
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{height}" font-family="sans-serif" font-size="14">
<rect width="820" height="{height}" fill="#fff"/>
<text x="10" y="20" font-weight="bold">Each second's gets across a restart: <tspan fill="#2a7ab0">hits</tspan>, and <tspan fill="#d1662a">those left to the database</tspan></text>
<path d="M{restart:.0} 32V{bottom}" stroke="#444"/><text x="{:.0}" y="44">the restart begins</text>
"##,
        restart + 5.0
    );
    for (row, Timeline { name, hit_rates, failed_calls, longest_stall }) in
        timelines.iter().enumerate()
    {
        let top = 52.0 + PITCH * row as f64;
        svg += &format!(
            r#"<text x="10" y="{}" font-weight="bold">{name}</text><text x="10" y="{}" font-size="13">{failed_calls} failed calls; longest stall {:.0} ms</text>
"#,
            top + 17.0,
            top + 37.0,
            longest_stall.as_secs_f64() * 1e3
        );
        for (second, rate) in hit_rates.iter().enumerate() {
            let (left, missed) = (LEFT + width * second as f64 + 1.0, BAR * (1.0 - rate));
            for (y, height, colour) in
                [(top, missed, "#d1662a"), (top + missed, BAR - missed, "#2a7ab0")]
            {
                if height > 0.0 {
                    let width = width - 2.0;
                    svg += &format!(
                        r#"<rect x="{left:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
                    );
                }
            }
        }
        svg += "\n";
    }
    for second in (0..seconds).step_by(2) {
        let (x, y) = (LEFT + width * second as f64, bottom + 14.0);
        svg += &format!(r#"<text x="{x:.0}" y="{y}" text-anchor="middle">{second} s</text>"#);
    }
    svg + "\n</svg>\n"
}
