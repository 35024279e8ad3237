//! The page itself. All text from files passes through [`escaped`], and the page runs no script.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use anyhow::Result;

use super::charts::Chart;
use super::input::Run;
use super::palette::Palette;
use super::plot;
use super::section::{Section, shortened};
use crate::lab::markup::escaped;

/// Each figure's heading, its place in a result, and its decimals.
const FIGURES: [(&str, &str, usize); 10] = [
    ("tps", "/tps", 0),
    ("MB/s", "/mb_per_s", 1),
    ("latency ms", "/latency_ms/mean", 0),
    ("p95", "/latency_ms/p95", 0),
    ("p99", "/latency_ms/p99", 0),
    ("client ms", "/client_latency_ms/mean", 0),
    ("blocks", "/blocks", 0),
    ("depth", "/pipeline_depth", 1),
    ("copies", "/copies_per_node", 2),
    ("pushes", "/pushes_per_node_height", 2),
];

const GLOSSARY: &str = "<footer><p>Latency runs from a block's proposal to its commit, and client latency \
    from a transaction's scheduled submission to its commit. Depth is that of the pipeline. Copies are \
    block bytes received per node, over those committed. Pushes are retransmissions per node and \
    height. A fork is two blocks at one height; a laggard or a silent node is not.</p></footer>\n";

pub fn render(sections: &[(Section, Vec<Chart>)], palette: &Palette, dir: &Path) -> Result<String> {
    let mut html = String::from(include_str!("head.html"));
    if sections.len() > 1 {
        let link = |(at, (section, _)): (usize, &(Section, _))| {
            format!("<a href=\"#s{at}\">{}</a>", escaped(&section.title))
        };
        let links: Vec<String> = sections.iter().enumerate().map(link).collect();
        writeln!(html, "<nav>{}</nav>", links.join(" "))?;
    }
    for (at, (section, charts)) in sections.iter().enumerate() {
        let (title, shared) = (escaped(&section.title), escaped(&section.shared()));
        writeln!(html, "<h2 id=\"s{at}\">{title}</h2>\n<p>{shared}</p>")?;
        table(&mut html, section, dir)?;
        html.push_str("<div class=\"plots\">\n");
        for chart in charts {
            let (title, svg) = (escaped(&chart.title), plot::draw(chart, palette)?);
            writeln!(html, "<figure role=\"img\" aria-label=\"{title}\">{svg}</figure>")?;
        }
        html.push_str("</div>\n");
    }
    Ok(html + GLOSSARY + "</body>\n</html>\n")
}

fn table(html: &mut String, section: &Section, dir: &Path) -> Result<()> {
    let known = |(_, pointer, _): &&(&str, &str, usize)| {
        section.runs.iter().any(|run| run.number(pointer).is_some())
    };
    let figures: Vec<_> = FIGURES.iter().filter(known).collect();
    html.push_str("<div class=\"table\"><table>\n<tr>");
    for key in &section.varying {
        write!(html, "<th>{}</th>", escaped(&section.heading(key)))?;
    }
    for (heading, ..) in &figures {
        write!(html, "<th class=\"n\">{heading}</th>")?;
    }
    html.push_str("<th>agreement</th><th></th></tr>\n");
    for run in &section.runs {
        html.push_str("<tr>");
        for key in &section.varying {
            write!(html, "<td>{}</td>", escaped(&run.setting(key)))?;
        }
        for (_, pointer, decimals) in &figures {
            let figure = run.number(pointer).map(|figure| format!("{figure:.decimals$}"));
            let is_short = *pointer == "/tps" && run.json["load_carried"] == false;
            let note = if is_short { "<em>load not carried</em> " } else { "" };
            write!(html, "<td class=\"n\">{note}{}</td>", figure.as_deref().unwrap_or("–"))?;
        }
        let agreement = match run.json["agreement"].as_bool() {
            Some(true) => "yes",
            Some(false) => match run.json["disagreement"]["kind"].as_str() {
                Some("fork") => "<strong>NO: fork</strong>",
                Some("laggard") => "<em>a node lags</em>",
                Some("silent") => "<em>a node is silent</em>",
                _ => "<strong>NO</strong>",
            },
            None => "–",
        };
        let settings = escaped(&run.json["settings"].to_string());
        writeln!(
            html,
            "<td>{agreement}</td><td><details><summary>details</summary>{}<code>{settings}</code></details></td></tr>",
            attachments(run, dir)
        )?;
    }
    html.push_str("</table></div>\n");
    Ok(())
}

/// Links to the files that a result names, within its own directory.
fn attachments(run: &Run, dir: &Path) -> String {
    let link = |attachment: &serde_json::Value| {
        let (name, path) = (attachment["name"].as_str()?, Path::new(attachment["path"].as_str()?));
        let inside = path.components().all(|part| matches!(part, Component::Normal(_)));
        let target = run.path.parent().filter(|_| inside)?.join(path);
        Some(format!(
            "<a href=\"{}\">{}</a> ",
            relative_url(dir, &target),
            escaped(&shortened(name))
        ))
    };
    run.json["attachments"].as_array().into_iter().flatten().filter_map(link).collect()
}

/// Both paths are absolute. The result can name no scheme and no host.
fn relative_url(dir: &Path, target: &Path) -> String {
    let shared = dir.iter().zip(target).take_while(|(a, b)| a == b).count();
    let mut url = format!(".{}", "/..".repeat(dir.iter().count() - shared));
    for part in target.iter().skip(shared) {
        url.push('/');
        url.extend(form_urlencoded::byte_serialize(part.as_bytes()));
    }
    url.replace('+', "%20")
}
