//! The two promises as tests. Reads must match the twin, and writes native row-level security.

mod cases;
mod generated;
mod generator;
mod guesses;
mod plan_order;
mod plans;
mod positions;
mod scenario;

pub use scenario::{Scenario, World};
