//! The statements that one server connection has prepared. Clients with the same rewritten SQL share them.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock};

use base64::Engine;

use crate::rewrite::ServerSql;

const MAX_STATEMENTS: usize = 1_000;

#[derive(Debug, PartialEq, Eq)]
pub struct StatementKey {
    /// Computed once, since the key is looked up at every Bind.
    hash: u64,
    pub sql: ServerSql,
    pub types: Vec<u32>,
    /// The server reads date and time literals when it parses, by these settings.
    reading: String,
}

impl StatementKey {
    pub fn new(sql: ServerSql, types: Vec<u32>, reading: String) -> Self {
        static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);
        Self { hash: HASHER.hash_one((&sql, &types, &reading)), sql, types, reading }
    }

    /// It follows from all that the server's statement depends on, so on no backend can it stand for another one.
    fn name(&self) -> Arc<str> {
        // No part holds a NUL but the last.
        let whole = format!("{}\0{:?}\0{}", &*self.sql, self.types, self.reading);
        let digest = ring::digest::digest(&ring::digest::SHA256, whole.as_bytes());
        format!("rowgate_{}", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(digest)).into()
    }
}

impl Hash for StatementKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

#[derive(Default)]
pub struct Statements {
    /// Each one's name, and when it was last used.
    named: HashMap<Arc<StatementKey>, (Arc<str>, u64)>,
    pub unnamed: Option<Arc<StatementKey>>,
    /// No longer wanted, and still on the server.
    pub to_close: Vec<Arc<str>>,
    clock: u64,
}

impl Statements {
    pub fn name_of(&mut self, key: &StatementKey) -> Option<Arc<str>> {
        self.clock += 1;
        let (name, used) = self.named.get_mut(key)?;
        *used = self.clock;
        Some(Arc::clone(name))
    }

    /// The name to parse the statement under. What it displaces, which may have the same name, goes to `to_close`.
    pub fn add(&mut self, key: &Arc<StatementKey>) -> Arc<str> {
        self.clock += 1;
        let name = key.name();
        let mut displaced = self.named.insert(Arc::clone(key), (Arc::clone(&name), self.clock));
        if self.named.len() > MAX_STATEMENTS {
            let oldest = self.named.iter().min_by_key(|(_, (_, used))| *used).map(|(key, _)| Arc::clone(key));
            displaced = oldest.and_then(|key| self.named.remove(&key));
        }
        self.to_close.extend(displaced.map(|(name, _)| name));
        name
    }

    /// For a statement whose Parse failed or was skipped, or whose plan is stale.
    pub fn forget(&mut self, key: &StatementKey) {
        self.to_close.extend(self.named.remove(key).map(|(name, _)| name));
    }

    /// For when the server may have read any of them under other settings than its key says.
    pub fn forget_all(&mut self) {
        self.to_close.extend(self.named.drain().map(|(_, (name, _))| name));
        self.unnamed = None;
    }
}
