//! The headline ratios as bars on a logarithmic scale, left and right of parity.

const ROW: usize = 26;
const PARITY: f64 = 500.0;
const PER_DOUBLING: f64 = 70.0;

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
