//! The flags that several commands share.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::Usage;
use super::output::{complain, plain, say};
use crate::access::Rules;
use crate::catalog::Catalog;
use crate::inspect::preview::Settings;
use crate::upstream::{OwnPool, Upstream};
use crate::{loading, policy};

#[derive(Args)]
pub struct PolicyArgument {
    /// A policy file, or a folder whose *.yaml and *.yml files are merged
    #[arg(long, env = "ROWGATE_POLICY", value_name = "PATH")]
    pub policy: PathBuf,
}

#[derive(Args)]
pub struct UpstreamArgument {
    /// The database, as postgres://user:password@host:5432/name or as key=value pairs [default: libpq's PG* variables]
    #[arg(long, env = "ROWGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: Option<String>,
}

impl UpstreamArgument {
    pub fn parse(&self) -> anyhow::Result<Upstream> {
        let is_in_environment =
            ["PGHOST", "PGHOSTADDR", "PGDATABASE", "PGSERVICE"].iter().any(|it| std::env::var_os(it).is_some());
        let missing =
            || Usage("name the database with --upstream, ROWGATE_UPSTREAM, or PGHOST and PGDATABASE".to_owned());
        upstream(self.upstream.as_deref().or(is_in_environment.then_some("")).ok_or_else(missing)?)
    }

    pub fn database(&self) -> anyhow::Result<OwnPool> {
        Ok(OwnPool::new(Arc::new(self.parse()?))?)
    }

    pub async fn catalog(&self) -> anyhow::Result<Arc<Catalog>> {
        let catalog = loading::read_catalog(&self.database()?).await?;
        for error in catalog.relations().filter_map(|it| it.check_is_read().err()) {
            complain(format!("warning: {}", plain(&error.message)));
        }
        Ok(catalog)
    }
}

/// A policy, and the database that it is about.
#[derive(Args)]
pub struct RulesArguments {
    #[command(flatten)]
    policy: PolicyArgument,
    #[command(flatten)]
    upstream: UpstreamArgument,
}

impl RulesArguments {
    pub async fn load(&self) -> anyhow::Result<(Arc<Rules>, OwnPool)> {
        let database = self.upstream.database()?;
        Ok((Arc::new(loading::from_database(&self.policy.policy, &database).await?), database))
    }
}

/// Where the schema comes from.
#[derive(Args)]
pub struct SchemaArguments {
    /// The database, as postgres://user:password@host:5432/name
    #[arg(long, env = "ROWGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: Option<String>,
    /// A snapshot from `rowgate catalog`, used in place of the database
    #[arg(long, env = "ROWGATE_CATALOG", value_name = "FILE")]
    pub catalog: Option<PathBuf>,
}

impl SchemaArguments {
    /// None if neither was given. A snapshot wins, since the URL may come from the environment.
    pub async fn rules(&self, policy: &PolicyArgument) -> anyhow::Result<Option<Arc<Rules>>> {
        Ok(Some(Arc::new(match (&self.catalog, &self.upstream) {
            (Some(file), _) => {
                let catalog = Catalog::from_file(file).with_context(|| file.display().to_string())?;
                loading::from_catalog(policy::read_sources(&policy.policy)?, Arc::new(catalog))?
            }
            (None, Some(url)) => loading::from_database(&policy.policy, &database(url)?).await?,
            (None, None) => return Ok(None),
        })))
    }
}

#[derive(Args)]
pub struct SetArgument {
    /// An attribute, context, company, entry_point or act_as; for `rewrite` also search_path
    #[arg(long, env = "ROWGATE_SET", value_name = "NAME=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
}

impl SetArgument {
    pub fn settings(&self) -> Settings {
        Settings::new(self.set.iter().map(|(name, value)| (name.as_str(), value.as_str())))
    }
}

pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("it has no \"=\"")
}

#[derive(Args)]
pub struct FormatArgument {
    /// For people or for programs
    #[arg(long, env = "ROWGATE_FORMAT", value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl FormatArgument {
    pub fn is_json(&self) -> bool {
        self.format == Format::Json
    }

    pub fn show<T: Serialize>(&self, report: &T, text: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
        say(if self.is_json() { serde_json::to_string(report)? } else { text(report) });
        Ok(())
    }
}

pub fn upstream(url: &str) -> anyhow::Result<Upstream> {
    Upstream::parse(url).map_err(|error| Usage(error.to_string()).into())
}

pub fn database(url: &str) -> anyhow::Result<OwnPool> {
    Ok(OwnPool::new(Arc::new(upstream(url)?))?)
}
