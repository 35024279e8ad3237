//! Users' text in HTML and SVG.

/// Safe in an element or a quoted attribute. It also deals with the characters that XML cannot hold.
pub fn escaped(text: &str) -> String {
    let allowed = |c: &char| !c.is_control() && !('\u{fffe}'..='\u{ffff}').contains(c);
    let text: String = text.chars().filter(allowed).collect();
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
