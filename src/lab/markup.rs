//! Users' text in HTML and SVG.

/// It stays text, in an element or a quoted attribute. XML has no way at all to hold some characters.
pub fn escaped(text: &str) -> String {
    let allowed = |c: &char| !c.is_control() && !('\u{fffe}'..='\u{ffff}').contains(c);
    let text: String = text.chars().filter(allowed).collect();
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
