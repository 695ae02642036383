//! `silence`: the warnings of `rowgate check` that the admin has accepted.

use crate::policy::lint::Lint;
use crate::policy::loader::Loader;
use crate::policy::reader::items;
use crate::policy::yaml::{Value, Yaml};

impl Loader<'_> {
    pub fn read_silence(&mut self, yaml: &Yaml) {
        let named: Vec<(&Yaml, Option<&Yaml>)> = match &yaml.value {
            Value::Map(pairs) => pairs.iter().map(|(name, subjects)| (name, Some(subjects))).collect(),
            _ => items(Some(yaml)).iter().map(|name| (name, None)).collect(),
        };
        for (name, subjects) in named {
            let Some(lint) = self.reader.choice(name, "warning", &Lint::NAMES) else { continue };
            let subjects = match subjects {
                Some(_) => self.reader.words(subjects).iter().map(|it| it.text.to_owned()).collect(),
                None => vec!["*".to_owned()],
            };
            self.policy.silenced.extend(subjects.into_iter().map(|it| (lint, it)));
        }
    }
}
