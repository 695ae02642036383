//! The portals that a client has bound, and how long the server keeps them.

use std::collections::HashMap;

pub struct OpenPortals<P> {
    by_name: HashMap<Vec<u8>, P>,
    on_error: OnError,
    unnamed: UnnamedOnServer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnError {
    /// The transaction can only be rolled back, and its portals go with it.
    AllAreLost,
    /// `ROLLBACK TO` keeps those from before the savepoint.
    SomeMaySurvive,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum UnnamedOnServer {
    AsBound,
    /// A simple query runs in the unnamed portal, and leaves it behind if it fails in a transaction.
    MayBeOfQuery,
}

impl<P> OpenPortals<P> {
    pub fn new() -> Self {
        Self { by_name: HashMap::new(), on_error: OnError::AllAreLost, unnamed: UnnamedOnServer::AsBound }
    }

    pub fn get(&self, name: &[u8]) -> Option<&P> {
        self.by_name.get(name)
    }

    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut P> {
        self.by_name.get_mut(name)
    }

    /// Returns the one that it replaces.
    pub fn insert(&mut self, name: Vec<u8>, portal: P) -> Option<P> {
        self.by_name.insert(name, portal)
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<P> {
        self.by_name.remove(name)
    }

    /// If not, a skipped Bind or Execute needs no undoing, since its portal can never run again.
    pub fn may_survive_error(&self) -> bool {
        self.on_error == OnError::SomeMaySurvive
    }

    /// It counts until the transaction ends, since a RELEASE may yet be skipped.
    pub fn set_savepoint(&mut self) {
        self.on_error = OnError::SomeMaySurvive;
    }

    /// The unnamed portal's entry stays for the next Bind to replace.
    pub fn end_transaction(&mut self) {
        self.by_name.retain(|name, _| name.is_empty());
        self.on_error = OnError::AllAreLost;
    }

    pub fn run_query(&mut self) {
        self.unnamed = UnnamedOnServer::MayBeOfQuery;
    }

    /// True once after a simple query. The caller then closes what that may have left.
    pub fn take_portal_of_query(&mut self) -> bool {
        std::mem::replace(&mut self.unnamed, UnnamedOnServer::AsBound) == UnnamedOnServer::MayBeOfQuery
    }
}

#[cfg(test)]
mod tests {
    use super::OpenPortals;

    #[test]
    fn named_portals_end_with_their_transaction() {
        let mut portals = OpenPortals::new();
        assert_eq!([portals.insert(b"p".into(), 1), portals.insert(b"p".into(), 2)], [None, Some(1)]);
        portals.insert(Vec::new(), 3);
        portals.end_transaction();
        assert_eq!([portals.get(b"p"), portals.get(b"")], [None, Some(&3)]);
    }

    #[test]
    fn only_a_savepoint_lets_a_portal_survive_an_error() {
        let mut portals = OpenPortals::<()>::new();
        assert!(!portals.may_survive_error());
        portals.set_savepoint();
        portals.run_query();
        assert!(portals.may_survive_error());
        portals.end_transaction();
        assert!(!portals.may_survive_error());
    }

    #[test]
    fn the_portal_of_a_query_is_reported_once() {
        let mut portals = OpenPortals::<()>::new();
        assert!(!portals.take_portal_of_query());
        portals.run_query();
        assert_eq!([portals.take_portal_of_query(), portals.take_portal_of_query()], [true, false]);
    }
}
