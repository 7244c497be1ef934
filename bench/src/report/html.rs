//! One HTML page that needs no other file.

use super::Provenance;
use crate::experiment::{Run, warnings};

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1110px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #ddd }
p { max-width: 56em }
aside { background: #fff3cd; padding: .5em 1em; margin: .5em 0 }
svg { max-width: 100%; height: auto }
details { overflow-x: auto; margin: .5em 0 }
summary { cursor: pointer; color: #555 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left; white-space: nowrap }
";

pub(super) struct Page(String);

impl Page {
    pub fn new<'a>(
        title: &str,
        provenance: &Provenance,
        runs: impl IntoIterator<Item = &'a Run>,
    ) -> Self {
        let warn = |text: &String| element("aside", &format!("Warning: {text}."));
        let warnings = String::from_iter(warnings(runs).iter().map(warn));
        let Provenance { command, commit, hardware } = provenance;
        let [title, command, commit, hardware] = [title, command, commit, hardware].map(escape);
        Self(format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width\"><title>{title}</title>\
             <style>{STYLE}</style>\n<h1>{title}</h1>\n{warnings}\
             <p><code>{command}</code><br>Commit {commit}, on {hardware}.</p>\n"
        ))
    }

    pub fn section(&mut self, heading: &str, text: &str) {
        self.0 += &element("h2", heading);
        self.paragraph(text);
    }

    pub fn paragraph(&mut self, text: &str) {
        self.0 += &element("p", text);
    }

    pub fn figure(&mut self, svg: &str) {
        self.0 += svg;
    }

    pub fn table(
        &mut self,
        caption: &str,
        open: bool,
        head: &[&str],
        rows: impl IntoIterator<Item = Vec<String>>,
    ) {
        let head: String = head.iter().map(|cell| element("th", cell)).collect();
        let row = |cells: Vec<String>| {
            format!(
                "<tr>{}</tr>\n",
                String::from_iter(cells.iter().map(|cell| element("td", cell)))
            )
        };
        let (body, summary) =
            (String::from_iter(rows.into_iter().map(row)), element("summary", caption));
        let open = if open { " open" } else { "" };
        self.0 +=
            &format!("<details{open}>{summary}<table><tr>{head}</tr>\n{body}</table></details>\n");
    }

    pub fn finish(self) -> String {
        self.0 + "</html>\n"
    }
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
