//! Reads values out of the YAML tree. A wrong one is reported and reading goes on, to find the rest.

use std::collections::HashMap;

use indexmap::IndexMap;

use super::diagnostic::Diagnostic;
use super::format::Key;
use super::source::{Source, Span};
use super::yaml::{Value, Yaml};

/// Finding a place in a file costs a pass over it, so a policy that is wrong throughout is cut short.
const MAX_PROBLEMS: usize = 500;

pub struct Reader<'a> {
    pub sources: &'a [Source],
    pub problems: Vec<Diagnostic>,
    discarded: Option<Diagnostic>,
}

#[derive(Debug, Clone, Copy)]
pub struct Word<'a> {
    pub text: &'a str,
    pub span: Span,
}

pub type Entry<'a> = (Word<'a>, &'a Yaml);

/// A map with a fixed set of keys.
pub struct Keys<'a> {
    entries: Vec<Entry<'a>>,
}

impl<'a> Keys<'a> {
    /// A key without a value counts as left out.
    pub fn get(&self, key: &str) -> Option<&'a Yaml> {
        self.written(key).filter(|value| !value.is_null())
    }

    pub fn written(&self, key: &str) -> Option<&'a Yaml> {
        self.entries.iter().find(|(name, _)| name.text == key).map(|(_, value)| *value)
    }
}

impl<'a> Reader<'a> {
    pub fn new(sources: &'a [Source]) -> Self {
        Self { sources, problems: Vec::new(), discarded: None }
    }

    pub fn error(&mut self, span: Span, message: impl Into<String>) -> &mut Diagnostic {
        if self.problems.len() >= MAX_PROBLEMS {
            return self.discarded.insert(Diagnostic::new(&[], span, message));
        }
        self.problems.push_mut(Diagnostic::new(self.sources, span, message))
    }

    pub fn entries<'y>(&mut self, yaml: Option<&'y Yaml>) -> Vec<Entry<'y>> {
        self.merged_entries(yaml)
    }

    /// The entries of several maps, among which each name may stand once.
    pub fn merged_entries<'y>(&mut self, maps: impl IntoIterator<Item = &'y Yaml>) -> Vec<Entry<'y>> {
        let mut entries = Vec::new();
        let mut seen: HashMap<&str, Span> = HashMap::new();
        for map in
            maps.into_iter().filter(|map| !map.is_null() && !matches!(&map.value, Value::List(it) if it.is_empty()))
        {
            let Value::Map(pairs) = &map.value else {
                self.error(map.span, "expected a map of the form \"name: value\"");
                continue;
            };
            for (key, value) in pairs {
                let Some(name) = self.word(key) else { continue };
                if let Some(first) = seen.insert(name.text, name.span) {
                    let first = Diagnostic::new(self.sources, first, "");
                    self.error(name.span, format!("duplicate name \"{}\"", name.text))
                        .help(format!("it also stands at {}:{}", first.file, first.line));
                } else {
                    entries.push((name, value));
                }
            }
        }
        entries
    }

    pub fn keys<'y>(&mut self, yaml: &'y Yaml, known: &[Key]) -> Keys<'y> {
        let entries = self.entries(Some(yaml));
        for (key, _) in entries.iter().filter(|(key, _)| known.iter().all(|it| it.name != key.text)) {
            let known: Vec<&str> = known.iter().map(|it| it.name).collect();
            self.error(key.span, format!("unknown key \"{}\"", key.text))
                .help(format!("the keys here are {}", known.join(", ")))
                .suggest(key.text, known);
        }
        Keys { entries }
    }

    pub fn required<'y>(&mut self, keys: &Keys<'y>, key: &str, owner: Word<'_>) -> Option<&'y Yaml> {
        let value = keys.get(key);
        if value.is_none() {
            self.error(owner.span, format!("\"{}\" needs \"{key}\"", owner.text));
        }
        value
    }

    pub fn word<'y>(&mut self, yaml: &'y Yaml) -> Option<Word<'y>> {
        let problem = match (yaml.scalar(), &yaml.value) {
            (Some(text), _) if text.contains('\0') => "text cannot hold a NUL character",
            (Some(text), _) if !text.trim().is_empty() => return Some(Word { text, span: yaml.span }),
            (_, Value::List(_)) => "expected one value, found a list",
            (_, Value::Map(_)) => "expected one value, found a map",
            _ => "a value is missing",
        };
        self.error(yaml.span, problem);
        None
    }

    pub fn text(&mut self, yaml: Option<&Yaml>) -> Option<String> {
        Some(self.word(yaml?)?.text.to_owned())
    }

    pub fn flag(&mut self, yaml: Option<&Yaml>, default: bool) -> bool {
        let choices = [("true", true), ("false", false)];
        yaml.and_then(|yaml| self.choice(yaml, "value", &choices)).unwrap_or(default)
    }

    pub fn words<'y>(&mut self, yaml: Option<&'y Yaml>) -> Vec<Word<'y>> {
        items(yaml).iter().filter_map(|item| self.word(item)).collect()
    }

    /// One of a fixed set of words, in any case.
    pub fn choice<T: Copy>(&mut self, yaml: &Yaml, what: &str, choices: &[(&str, T)]) -> Option<T> {
        let word = self.word(yaml)?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word.text.trim()));
        if found.is_none() {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            self.error(word.span, format!("unknown {what} \"{}\"", word.text))
                .help(format!("use one of {}", names.join(", ")))
                .suggest(word.text, names);
        }
        found.map(|(_, value)| *value)
    }

    pub fn reference<T>(&mut self, name: Word<'_>, what: &str, defined: &IndexMap<String, T>) -> Option<usize> {
        let position = defined.get_index_of(name.text);
        if position.is_none() {
            self.error(name.span, format!("unknown {what} \"{}\"", name.text)).suggest(name.text, defined.keys());
        }
        position
    }

    pub fn references<T>(&mut self, yaml: Option<&Yaml>, what: &str, defined: &IndexMap<String, T>) -> Vec<usize> {
        self.words(yaml).into_iter().filter_map(|name| self.reference(name, what, defined)).collect()
    }

    /// Orders `names` so that each comes after those it points to, and reports cycles.
    pub fn dependency_order(&mut self, names: &[Word<'_>], what: &str, edges: &[Vec<usize>]) -> Vec<usize> {
        let mut order = Vec::with_capacity(names.len());
        let mut visited = vec![false; names.len()];
        for root in 0..names.len() {
            let mut path: Vec<(usize, std::slice::Iter<'_, usize>)> = Vec::new();
            let mut next = Some(root);
            loop {
                if let Some(node) = next {
                    if visited.get_mut(node).is_some_and(|seen| !std::mem::replace(seen, true)) {
                        path.push((node, edges.get(node).map_or([].iter(), |targets| targets.iter())));
                    } else {
                        let cycle = path.iter().map(|(step, _)| *step).skip_while(|step| *step != node);
                        let cycle: Vec<Word<'_>> = cycle.filter_map(|step| names.get(step).copied()).collect();
                        self.report_cycle(what, &cycle);
                    }
                }
                let Some((node, targets)) = path.last_mut() else { break };
                next = targets.next().copied();
                if next.is_none() {
                    order.push(*node);
                    path.pop();
                }
            }
        }
        order
    }

    fn report_cycle(&mut self, what: &str, cycle: &[Word<'_>]) {
        if let Some(first) = cycle.first() {
            let steps: Vec<&str> = cycle.iter().chain([first]).map(|name| name.text).collect();
            self.error(first.span, format!("{what} form a cycle: {}", steps.join(" -> ")));
        }
    }
}

/// A list's items. A single value counts as a list of one.
pub fn items(yaml: Option<&Yaml>) -> &[Yaml] {
    match yaml {
        Some(Yaml { value: Value::List(items), .. }) => items,
        Some(single) if !single.is_null() => std::slice::from_ref(single),
        _ => &[],
    }
}
