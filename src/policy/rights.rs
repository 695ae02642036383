//! Operations, and the sets of them that levels stand for.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign};

use super::reader::{Reader, items};
use super::yaml::{Value, Yaml};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Select,
    Insert,
    Update,
    Delete,
}

impl Operation {
    pub const ALL: [Self; 4] = [Self::Select, Self::Insert, Self::Update, Self::Delete];

    pub fn name(self) -> &'static str {
        match self {
            Self::Select => "select",
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }

    /// The operations whose policies a row must pass for this one to reach it.
    pub fn reaching(self) -> &'static [Self] {
        match self {
            Self::Select => &[Self::Select],
            Self::Insert => &[Self::Insert],
            Self::Update => &[Self::Select, Self::Update],
            Self::Delete => &[Self::Select, Self::Delete],
        }
    }

    /// As it stands before a table's name.
    pub fn verb(self) -> &'static str {
        match self {
            Self::Select => "select from",
            Self::Insert => "insert into",
            Self::Update => "update",
            Self::Delete => "delete from",
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The four operations, and the right to correct past rows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Rights(u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self::NONE.with(Operation::Select);
    pub const UPDATE: Self = Self::READ.with(Operation::Update);
    pub const CREATE: Self = Self::UPDATE.with(Operation::Insert);
    pub const CORRECT: Self = Self(Self::CREATE.0 | 1 << 4);
    pub const ALL: Self = Self::CORRECT.with(Operation::Delete);

    pub const LEVELS: [(&str, Self); 6] = [
        ("none", Self::NONE),
        ("read", Self::READ),
        ("update", Self::UPDATE),
        ("create", Self::CREATE),
        ("correct", Self::CORRECT),
        ("delete", Self::ALL),
    ];

    pub const fn with(self, operation: Operation) -> Self {
        Self(self.0 | 1 << operation as u8)
    }

    pub fn without(self, operation: Operation) -> Self {
        Self(self.0 & !Self::NONE.with(operation).0)
    }

    /// The lowest level that allows the operation.
    pub fn level_for(operation: Operation) -> Self {
        Self::LEVELS.into_iter().map(|(_, level)| level).find(|level| level.allows(operation)).unwrap_or_default()
    }

    pub fn may_correct(self) -> bool {
        self & Self::CORRECT == Self::CORRECT
    }

    pub fn allows(self, operation: Operation) -> bool {
        self.with(operation) == self
    }

    pub fn operations(self) -> impl Iterator<Item = Operation> {
        Operation::ALL.into_iter().filter(move |it| self.allows(*it))
    }

    /// The operations that are not in this set.
    pub fn others(self) -> Self {
        Operation::ALL.into_iter().filter(|it| !self.allows(*it)).fold(Self::NONE, Self::with)
    }
}

/// As a policy file would write it.
impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::LEVELS.iter().find(|(_, level)| level == self) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "[{}]", self.operations().map(Operation::name).collect::<Vec<_>>().join(", ")),
        }
    }
}

impl serde::Serialize for Rights {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl BitOr for Rights {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Rights {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Rights {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Reader<'_> {
    /// A level, or a list of operations.
    pub fn rights(&mut self, yaml: &Yaml) -> Rights {
        let is_operation = |text: &str| ["select", "insert"].iter().any(|it| it.eq_ignore_ascii_case(text));
        if matches!(yaml.value, Value::List(_)) || yaml.scalar().is_some_and(is_operation) {
            return self.operations(yaml);
        }
        self.choice(yaml, "level", &Rights::LEVELS).unwrap_or_default()
    }

    pub fn operations(&mut self, yaml: &Yaml) -> Rights {
        let choices = Operation::ALL.map(|operation| (operation.name(), operation));
        let operations = items(Some(yaml)).iter().filter_map(|item| self.choice(item, "operation", &choices));
        operations.fold(Rights::NONE, Rights::with)
    }
}
