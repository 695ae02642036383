//! What a token's claims say about the end user.

use serde_json::Value;

use super::TokenError;
use crate::access::Claims;
use crate::policy::{Policy, Tokens, array_text};

/// A claim of the wrong type is refused, not skipped: the group or attribute that it stood for could narrow the user's rows.
const WRONG_TYPE: TokenError = TokenError::Invalid("a claim that the policy reads has the wrong type");

/// Cognito's access tokens have no `aud`, and name their application in `client_id`. Keycloak's may have only `azp`.
pub fn is_for(audience: &str, all: &Value) -> bool {
    match ["aud", "client_id", "azp"].iter().find_map(|name| all.get(name)) {
        Some(Value::Array(names)) => names.iter().any(|it| it == audience),
        name => name.is_some_and(|it| it == audience),
    }
}

pub fn read(policy: &Policy, rules: &Tokens, all: &Value) -> Result<Claims, TokenError> {
    // Entra ID leaves the groups out for a user who has too many. A missing group could be one that brings a policy.
    let is_elsewhere = |name: &str| {
        all.get("_claim_names").is_some_and(|it| it.get(name).is_some())
            || name == "groups" && all.get("hasgroups").is_some_and(|it| it != false)
    };
    let groups_claim = Some(&rules.groups_claim).filter(|_| !policy.groups.is_empty());
    if groups_claim.into_iter().chain(rules.attributes.iter().map(|(_, name)| name)).any(|it| is_elsewhere(it)) {
        return Err(TokenError::Invalid("its issuer left out groups or another claim that the policy reads"));
    }
    let user = find(all, &rules.user_claim).map(text).transpose()?.flatten();
    let groups = groups_claim.and_then(|name| find(all, name)).map(texts).transpose()?.unwrap_or_default();
    let mut attributes = Vec::new();
    for (id, name) in &rules.attributes {
        let Some(((_, attribute), value)) = policy.attributes.get_index(*id).zip(find(all, name)) else { continue };
        let value = match attribute.type_sql.as_str() {
            array if array.ends_with(']') => Some(array_text(texts(value)?)),
            "json" | "jsonb" if value.is_object() || value.is_array() => Some(value.to_string()),
            _ => text(value)?,
        };
        attributes.extend(value.map(|it| (*id, it)));
    }
    let user = user.ok_or(TokenError::Invalid("it names no user"))?;
    Ok(Claims { user, groups, attributes: attributes.into_iter().collect() })
}

/// A dot may be a step down or a part of a key, as in `resource_access.shop.example.com.roles`. Longer keys come first.
fn find<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    let below = |(at, _)| find(value.get(path.get(..at)?)?, path.get(at + 1..)?);
    value.get(path).filter(|it| !it.is_null()).or_else(|| path.rmatch_indices('.').find_map(below))
}

/// None for an empty string, which stands for no value.
fn text(value: &Value) -> Result<Option<String>, TokenError> {
    match value {
        Value::String(text) if !text.contains('\0') => Ok(Some(text.clone()).filter(|it| !it.is_empty())),
        Value::Number(_) | Value::Bool(_) => Ok(Some(value.to_string())),
        _ => Err(WRONG_TYPE),
    }
}

fn texts(value: &Value) -> Result<Vec<String>, TokenError> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    items.iter().filter_map(|it| text(it).transpose()).collect()
}
