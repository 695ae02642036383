//! One file for each group of sections in the policy format.

mod attributes;
mod entry_points;
mod expectations;
mod features;
mod grants;
mod queries;
mod roles;
mod row_policies;
mod segregation;
mod silence;
mod tables;
mod tokens;
mod users;
mod valid_time;

pub use attributes::{array_text, array_text_with_nulls};
pub use tokens::is_local_url;
