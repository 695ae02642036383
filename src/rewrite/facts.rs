//! What the walker knows about an expression: its type, whether it can fail, and what it reads.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::catalog::{Collation, Oid, Volatility, oids};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Type {
    /// Rowgate cannot tell.
    #[default]
    Unsure,
    /// A string or NULL, which takes the type that its place asks for.
    Literal,
    /// A parameter that does the same.
    Parameter(usize),
    Known(Oid),
}

impl Type {
    pub fn known(self) -> Option<Oid> {
        match self {
            Self::Known(oid) => Some(oid),
            _ => None,
        }
    }

    pub fn adapts(self) -> bool {
        matches!(self, Self::Literal | Self::Parameter(_))
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Varies {
    /// The planner computes it, whatever rows there are.
    #[default]
    Never,
    PerRun,
    PerCall,
}

impl From<Volatility> for Varies {
    fn from(volatility: Volatility) -> Self {
        match volatility {
            Volatility::Immutable => Self::Never,
            Volatility::Stable => Self::PerRun,
            Volatility::Volatile => Self::PerCall,
        }
    }
}

/// One value of a relation's row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Column(usize),
    /// By its position in `SYSTEM_COLUMNS`.
    System(usize),
    Row,
}

/// A value of one reference to a restricted relation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    pub source: usize,
    pub part: Part,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Read {
    /// The query level through whose FROM clause the value arrives.
    pub level: usize,
    pub from: Origin,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Item(usize),
    /// The planner may hand the expression this value from a hidden row.
    Hidden(Cell),
}

/// A special collation comes with a hash of its name, if that is known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Collated {
    #[default]
    ByDefault,
    Specially(Option<u64>),
    /// LIKE can fail on it.
    Unpredictably(Option<u64>),
    /// It may have no collation at all, and then any comparison fails.
    Conflictingly,
}

impl Collated {
    pub fn by(collation: Option<&Collation>) -> Self {
        let Some(collation) = collation.filter(|it| it.name.name != "default" || it.name.schema != "pg_catalog") else {
            return Self::ByDefault;
        };
        let name = Some(BuildHasherDefault::<DefaultHasher>::default().hash_one(&collation.name));
        if collation.deterministic { Self::Specially(name) } else { Self::Unpredictably(name) }
    }

    pub fn with(self, other: Self) -> Self {
        match (self, other) {
            (Self::ByDefault, only) | (only, Self::ByDefault) => only,
            (Self::Specially(Some(_)) | Self::Unpredictably(Some(_)), _) if self == other => self,
            _ => Self::Conflictingly,
        }
    }

    pub fn is_deterministic(self) -> bool {
        matches!(self, Self::ByDefault | Self::Specially(_))
    }
}

#[derive(Debug, Clone, Default)]
pub struct Facts {
    pub of_type: Type,
    /// It can raise an error on some values and not on others.
    pub fallible: bool,
    pub varies: Varies,
    pub collated: Collated,
    pub reads: BTreeSet<Read>,
    /// In a view: it is nothing but a field that the user must not know of.
    pub omitted: bool,
    /// It is nothing but a table's column.
    pub is_stored: bool,
}

impl Facts {
    pub fn typed(oid: Oid) -> Self {
        Self { of_type: Type::Known(oid), ..Self::default() }
    }

    pub fn per_run(of_type: Type) -> Self {
        Self { of_type, varies: Varies::PerRun, ..Self::default() }
    }

    /// Takes on all but the type of a part of the expression.
    pub fn absorb(&mut self, mut part: Self) {
        self.fallible |= part.fallible;
        self.varies = self.varies.max(part.varies);
        self.collated = self.collated.with(part.collated);
        if part.reads.len() > self.reads.len() {
            std::mem::swap(&mut self.reads, &mut part.reads);
        }
        self.reads.extend(part.reads);
    }

    /// The planner does not compute a conversion that depends on a setting, as that of a date to a time with a zone.
    pub fn varies_once_converted(&self) -> Varies {
        let is_plain = |oid| {
            oids::is_number(oid)
                || matches!(oid, oids::BOOL | oids::TEXT | oids::VARCHAR | oids::UUID | oids::TIMESTAMPTZ)
        };
        if self.of_type.adapts() || self.of_type.known().is_some_and(is_plain) {
            self.varies
        } else {
            self.varies.max(Varies::PerRun)
        }
    }

    pub fn of(of_type: Type, parts: impl IntoIterator<Item = Self>) -> Self {
        let mut facts = Self { of_type, ..Self::default() };
        parts.into_iter().for_each(|part| facts.absorb(part));
        facts
    }

    /// The facts of a subquery's output, as a column of a FROM item at `level`.
    pub fn seen_from(mut self, inner: usize, level: usize) -> Self {
        let moved = |read: Read| match read.from {
            _ if read.level < inner => Some(read),
            Origin::Hidden(_) => Some(Read { level, ..read }),
            Origin::Item(_) => None,
        };
        self.reads = self.reads.into_iter().filter_map(moved).collect();
        self
    }

    /// The values from hidden rows that arrive at `level` or deeper.
    pub fn cells(&self, level: usize) -> impl Iterator<Item = Cell> {
        self.reads.iter().filter_map(move |read| match read.from {
            Origin::Hidden(cell) if read.level >= level => Some(cell),
            _ => None,
        })
    }

    pub fn items(&self) -> impl Iterator<Item = &Read> {
        self.reads.iter().filter(|read| matches!(read.from, Origin::Item(_)))
    }
}
