//! The names of the warnings that `rowgate check` gives. `inspect::lints` finds them.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lint {
    UnconstrainedChild,
    UnindexedJoin,
    UnusedPolicy,
    PolicyWithoutCondition,
    AndedPolicies,
    PrivilegeWithoutDuty,
    PrivilegeWithoutEntryPoint,
    DutyWithoutRole,
    DutyWithoutCycle,
    UnprotectedField,
    UncheckedFunction,
    UnfilteredTrigger,
    UnfilteredCascade,
    OverlappingPeriods,
    SidesteppedSegregation,
    SuperuserUpstream,
    UpstreamLacksPrivilege,
    SecretInSetting,
    WeakTokenKeys,
    DetachedPartition,
}

impl Lint {
    pub const NAMES: [(&str, Self); 20] = [
        ("unconstrained_child", Self::UnconstrainedChild),
        ("unindexed_join", Self::UnindexedJoin),
        ("unused_policy", Self::UnusedPolicy),
        ("policy_without_condition", Self::PolicyWithoutCondition),
        ("anded_policies", Self::AndedPolicies),
        ("privilege_without_duty", Self::PrivilegeWithoutDuty),
        ("privilege_without_entry_point", Self::PrivilegeWithoutEntryPoint),
        ("duty_without_role", Self::DutyWithoutRole),
        ("duty_without_cycle", Self::DutyWithoutCycle),
        ("unprotected_field", Self::UnprotectedField),
        ("unchecked_function", Self::UncheckedFunction),
        ("unfiltered_trigger", Self::UnfilteredTrigger),
        ("unfiltered_cascade", Self::UnfilteredCascade),
        ("overlapping_periods", Self::OverlappingPeriods),
        ("sidestepped_segregation", Self::SidesteppedSegregation),
        ("superuser_upstream", Self::SuperuserUpstream),
        ("upstream_lacks_privilege", Self::UpstreamLacksPrivilege),
        ("secret_in_setting", Self::SecretInSetting),
        ("weak_token_keys", Self::WeakTokenKeys),
        ("detached_partition", Self::DetachedPartition),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, lint)| *lint == self).map_or("", |(name, _)| name)
    }
}
