//! A client's settings and the channels that it listens on, under PostgreSQL's rules for transactions and savepoints.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::rewrite::Transaction;
use crate::upstream::SettingValues;

#[derive(Debug, Clone, Default)]
struct Values {
    /// What a commit keeps.
    lasting: Arc<SettingValues>,
    /// The same with SET LOCAL on top.
    current: Arc<SettingValues>,
    channels: Arc<BTreeSet<String>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Block {
    #[default]
    None,
    Open,
    Failed,
}

/// Cheap to clone, which is how a change is undone when its statement fails.
#[derive(Debug, Clone, Default)]
pub struct Settings {
    values: Values,
    /// What the transaction started with, once it has changed anything.
    start: Option<Values>,
    savepoints: Option<Arc<Savepoint>>,
    pub block: Block,
    pub initial: Arc<SettingValues>,
}

#[derive(Debug)]
struct Savepoint {
    name: String,
    values: Values,
    earlier: Option<Arc<Savepoint>>,
}

impl Drop for Savepoint {
    /// Without recursion, since a transaction may hold millions.
    fn drop(&mut self) {
        let mut next = self.earlier.take();
        while let Some(mut savepoint) = next.and_then(Arc::into_inner) {
            next = savepoint.earlier.take();
        }
    }
}

impl Settings {
    pub fn new(initial: SettingValues) -> Self {
        let initial = Arc::new(initial);
        Self {
            values: Values { lasting: Arc::clone(&initial), current: Arc::clone(&initial), channels: Arc::default() },
            initial,
            start: None,
            savepoints: None,
            block: Block::None,
        }
    }

    pub fn current(&self) -> &Arc<SettingValues> {
        &self.values.current
    }

    pub fn lasting(&self) -> &Arc<SettingValues> {
        &self.values.lasting
    }

    /// Whether it matters to the server, or to its next client, if the transaction so far is committed or rolled back.
    pub fn has_pending_change(&self) -> bool {
        let own = |values: &Values| {
            values
                .current
                .iter()
                .filter(|(name, _)| !name.contains('.'))
                .map(|(a, b)| (a.clone(), b.clone()))
                .collect::<Vec<_>>()
        };
        self.start.as_ref().is_some_and(|start| {
            start.lasting != self.values.lasting
                || start.channels != self.values.channels
                || own(start) != own(&self.values)
        })
    }

    pub fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) {
        self.start.get_or_insert_with(|| self.values.clone());
        for values in
            [&mut self.values.current, &mut self.values.lasting].into_iter().take(if is_local { 1 } else { 2 })
        {
            match value {
                Some(value) => Arc::make_mut(values).insert(name.to_owned(), value.to_owned()),
                None => Arc::make_mut(values).remove(name),
            };
        }
    }

    pub fn reset_all(&mut self) {
        self.start.get_or_insert_with(|| self.values.clone());
        (self.values.lasting, self.values.current) = (Arc::clone(&self.initial), Arc::clone(&self.initial));
    }

    pub fn is_listening(&self) -> bool {
        !self.values.channels.is_empty()
    }

    pub fn channels_mut(&mut self) -> &mut BTreeSet<String> {
        self.start.get_or_insert_with(|| self.values.clone());
        Arc::make_mut(&mut self.values.channels)
    }

    pub fn follow(&mut self, command: &Transaction) {
        match command {
            Transaction::Begin if self.block == Block::None => self.block = Block::Open,
            Transaction::Begin => {}
            Transaction::Commit { chain } | Transaction::Rollback { chain } => {
                self.end(matches!(command, Transaction::Commit { .. }) && self.block != Block::Failed);
                self.block = if *chain { Block::Open } else { Block::None };
            }
            Transaction::Savepoint(name) => {
                self.savepoints = Some(Arc::new(Savepoint {
                    name: name.clone(),
                    values: self.values.clone(),
                    earlier: self.savepoints.take(),
                }));
            }
            Transaction::Release(name) => {
                self.savepoints = self.savepoint(name).map_or_else(|| self.savepoints.clone(), |it| it.earlier.clone())
            }
            Transaction::RollbackTo(name) => {
                if let Some(savepoint) = self.savepoint(name) {
                    (self.values, self.block) = (savepoint.values.clone(), Block::Open);
                    self.savepoints = Some(savepoint);
                }
            }
        }
    }

    /// Takes the server's word, in ReadyForQuery, on where the transaction stands.
    pub fn settle(&mut self, status: u8, after_error: bool) {
        match status {
            b'I' => self.end(!after_error),
            b'E' => {
                let innermost = self.savepoints.as_ref().map(|it| &it.values).or(self.start.as_ref());
                (self.values, self.block) = (innermost.unwrap_or(&self.values).clone(), Block::Failed);
            }
            _ => self.block = Block::Open,
        }
    }

    fn end(&mut self, commit: bool) {
        match self.start.take() {
            Some(_) if commit => self.values.current = Arc::clone(&self.values.lasting),
            Some(start) => self.values = start,
            None => {}
        }
        (self.savepoints, self.block) = (None, Block::None);
    }

    fn savepoint(&self, name: &str) -> Option<Arc<Savepoint>> {
        std::iter::successors(self.savepoints.as_ref(), |it| it.earlier.as_ref()).find(|it| it.name == name).cloned()
    }
}
