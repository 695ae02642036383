use std::collections::BTreeMap;
use std::process::ExitCode;

use super::arguments::{FormatArgument, PolicyArgument};
use super::output::table;
use crate::policy::{self, Tier};

/// Report the licence tier that each role and user needs
#[derive(clap::Args)]
#[command(
    after_help = "Roles from assignments and tokens are not counted.\n\nExample:\n  rowgate licences --policy policies/erp"
)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    #[command(flatten)]
    format: FormatArgument,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let policy = crate::loading::without_catalog(policy::read_sources(&arguments.policy.policy)?)?;
    let roles: BTreeMap<&str, _> =
        policy.roles.keys().enumerate().map(|(id, name)| (name.as_str(), policy.tier([id]).map(Tier::name))).collect();
    let users: BTreeMap<&str, _> = policy
        .users
        .iter()
        .map(|(name, user)| (name.as_str(), policy.tier(user.roles.iter().map(|it| it.role)).map(Tier::name)))
        .collect();
    let totals = Tier::NAMES.map(|(tier, _)| (tier, users.values().filter(|it| **it == Some(tier)).count()));
    let report = serde_json::json!({ "roles": roles, "users": users, "totals": BTreeMap::from(totals) });
    arguments.format.show(&report, |_| {
        let [roles, users] = [("role", &roles), ("user", &users)].map(|(kind, holders)| {
            table(&[kind, "tier"], holders.iter().map(|(name, tier)| [*name, tier.unwrap_or("none")]))
        });
        let counts = totals.map(|(tier, count)| [tier.to_owned(), count.to_string()]);
        [roles, users, table(&["tier", "users"], counts)].join(
            "

",
        )
    })?;
    Ok(ExitCode::SUCCESS)
}
