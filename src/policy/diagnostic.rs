//! Problems in a policy, each with its place in the source.

use std::fmt;
use std::path::Path;

use miette::{
    GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, MietteError, MietteSpanContents, SourceCode,
    SourceSpan, SpanContents,
};
use serde::Serialize;

use super::source::{Source, Span};

const CONTEXT_BYTES: usize = 300;

#[derive(Debug, Clone, Serialize)]
pub struct Diagnostic {
    pub file: String,
    /// Counted from 1, like `column`. 0 when the problem is with the file as a whole.
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub help: Option<String>,
    pub source_line: String,
    #[serde(skip)]
    marked: (usize, usize),
}

impl Diagnostic {
    pub fn new(sources: &[Source], span: Span, message: impl Into<String>) -> Self {
        let Some(source) = sources.get(span.file) else {
            return Self::about_file(Path::new(""), message.into());
        };
        let (before, after) = source.text.split_at_checked(span.start).unwrap_or((&source.text, ""));
        let head = before.rsplit('\n').next().unwrap_or_default();
        let tail = after.split('\n').next().unwrap_or_default();
        let shown = hide_passwords(&format!("{head}{tail}"));
        // Of a very long line, only the part around the place is shown.
        let [start, end] = [head.len().saturating_sub(CONTEXT_BYTES), head.len() + CONTEXT_BYTES]
            .map(|it| shown.floor_char_boundary(it));
        Self {
            file: source.path.display().to_string(),
            line: before.matches('\n').count() + 1,
            column: head.chars().count() + 1,
            message: message.into(),
            help: None,
            source_line: shown.get(start..end).unwrap_or_default().to_owned(),
            marked: (head.len() - start, span.len.min(end.saturating_sub(head.len()))),
        }
    }

    pub fn about_file(path: &Path, message: String) -> Self {
        let file = path.display().to_string();
        Self { file, line: 0, column: 0, message, help: None, source_line: String::new(), marked: (0, 0) }
    }

    pub fn help(&mut self, help: impl Into<String>) -> &mut Self {
        self.help = Some(help.into());
        self
    }

    /// Adds a "did you mean" where one of the candidates is close to `name`.
    pub fn suggest<S: AsRef<str>>(&mut self, name: &str, candidates: impl IntoIterator<Item = S>) -> &mut Self {
        match crate::names::closest(name, candidates) {
            Some(candidate) => self.help(format!("did you mean \"{}\"?", candidate.as_ref())),
            None => self,
        }
    }
}

/// Diagnostics end up in logs. Keeps the line's length, so that the mark stays in place.
fn hide_passwords(line: &str) -> String {
    let starts = ["password:", "password\":", "password':", "password :", "passwd:", "SCRAM-SHA-256"];
    let lower = line.to_ascii_lowercase();
    let secret = starts.iter().filter_map(|it| Some(lower.find(&it.to_ascii_lowercase())? + it.len())).min();
    match secret.and_then(|start| line.split_at_checked(start)) {
        Some((shown, hidden)) => format!("{shown}{}", "*".repeat(hidden.len())),
        None => line.to_owned(),
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 {
            return writeln!(f, "error: {}: {}", self.file, self.message);
        }
        let mut diagnostic = MietteDiagnostic::new(&self.message).with_label(LabeledSpan::underline(self.marked));
        diagnostic.help.clone_from(&self.help);
        let report = miette::Report::new(diagnostic).with_source_code(self.clone());
        let mut theme = GraphicalTheme::unicode_nocolor();
        theme.characters.error = "error:".to_owned();
        let handler = GraphicalReportHandler::new_themed(theme).with_context_lines(0).with_wrap_lines(false);
        handler.render_report(f, report.as_ref())
    }
}

/// Only the one line is shown, since its neighbours may hold a secret.
impl SourceCode for Diagnostic {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let (text, line, column) = (self.source_line.as_bytes(), self.line - 1, self.column - 1);
        Ok(Box::new(MietteSpanContents::new_named(self.file.clone(), text, (0, text.len()).into(), line, column, 1)))
    }
}

/// Every problem that was found.
#[derive(Debug, Clone)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    pub fn into_result(mut problems: Vec<Diagnostic>) -> Result<(), Self> {
        problems.sort_by(|a, b| (&a.file, a.line, a.column).cmp(&(&b.file, b.line, b.column)));
        problems.dedup_by(|a, b| (&a.file, a.line, a.column, &a.message) == (&b.file, b.line, b.column, &b.message));
        if problems.is_empty() { Ok(()) } else { Err(Self(problems)) }
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(vec![diagnostic])
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for diagnostic in &self.0 {
            writeln!(f, "{diagnostic}")?;
        }
        let count = self.0.len();
        write!(f, "the policy has {count} error{}", if count == 1 { "" } else { "s" })
    }
}

impl std::error::Error for Diagnostics {}
