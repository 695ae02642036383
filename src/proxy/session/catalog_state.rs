//! What a client's own statements have shown about Rowgate's catalog. While it is outdated the client's answer waits, so that
//! the statement after `CREATE TABLE t ()` finds `t`.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum CatalogState {
    #[default]
    Current,
    /// The transaction has run DDL, which no other connection can see yet.
    ChangePending,
    Outdated,
    /// It must be read now, and again when the transaction ends.
    OutdatedWithChangePending,
}

impl CatalogState {
    pub fn change_schema(&mut self) {
        *self = match self {
            Self::Current | Self::ChangePending => Self::ChangePending,
            Self::Outdated | Self::OutdatedWithChangePending => Self::OutdatedWithChangePending,
        };
    }

    /// The server has found that a view is no longer what Rowgate read.
    pub fn find_outdated(&mut self) {
        *self = match self {
            Self::Current | Self::Outdated => Self::Outdated,
            Self::ChangePending | Self::OutdatedWithChangePending => Self::OutdatedWithChangePending,
        };
    }

    /// Also for one that failed, since a procedure may have committed a part of it.
    pub fn end_transaction(&mut self) {
        if *self != Self::Current {
            *self = Self::Outdated;
        }
    }

    /// Whether the caller must read the catalog again, which then counts as done.
    pub fn take_outdated(&mut self) -> bool {
        *self = match self {
            Self::Current | Self::ChangePending => return false,
            Self::Outdated => Self::Current,
            Self::OutdatedWithChangePending => Self::ChangePending,
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::CatalogState;

    #[test]
    fn a_transaction_without_ddl_needs_no_reading() {
        let mut state = CatalogState::default();
        state.end_transaction();
        assert!(!state.take_outdated());
    }

    #[test]
    fn ddl_is_read_once_when_its_transaction_has_ended() {
        let mut state = CatalogState::default();
        state.change_schema();
        assert!(!state.take_outdated());
        state.end_transaction();
        assert_eq!([state.take_outdated(), state.take_outdated()], [true, false]);
    }

    #[test]
    fn a_redefined_view_is_read_at_once_and_pending_ddl_later() {
        let [ddl, view]: [fn(&mut CatalogState); 2] = [CatalogState::change_schema, CatalogState::find_outdated];
        for steps in [[ddl, view], [view, ddl]] {
            let mut state = CatalogState::default();
            steps.iter().for_each(|step| step(&mut state));
            assert_eq!([state.take_outdated(), state.take_outdated()], [true, false]);
            state.end_transaction();
            assert!(state.take_outdated());
        }
    }
}
