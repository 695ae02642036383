//! Fits the proxy's threads and memory to the limits that it runs under.

use std::os::unix::process::CommandExt;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use crate::proxy::budget;
use crate::rewrite::STACK_BYTES;

/// The program, the caches and the allocators' own needs.
const FIXED_BYTES: usize = 384 << 20;
/// Both allocators reserve far more address space than they use: mimalloc a GiB at a time, and glibc 64 MiB for each thread.
const THRIFTY_ALLOCATORS: [(&str, &str); 2] = [("MIMALLOC_ARENA_RESERVE", "32MiB"), ("MALLOC_ARENA_MAX", "1")];

/// As `ulimit -v` sets it.
fn address_space() -> Option<usize> {
    usize::try_from(getrlimit(Resource::RLIMIT_AS).ok().filter(|(soft, _)| *soft != RLIM_INFINITY)?.0).ok()
}

/// As a container or a systemd unit sets it.
fn control_group_memory() -> Option<usize> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = groups.lines().find_map(|it| it.strip_prefix("0::")).unwrap_or_default();
    let folders = std::path::Path::new(own).ancestors().map(|it| format!("/sys/fs/cgroup{}/memory.max", it.display()));
    let files = folders.chain(["/sys/fs/cgroup/memory/memory.limit_in_bytes".to_owned()]);
    files.filter_map(|it| std::fs::read_to_string(it).ok()?.trim().parse().ok()).min()
}

/// The allocators read their settings before `main`, so the process starts itself again with them.
pub fn restart_if_short_of_address_space() {
    let unset: Vec<_> = THRIFTY_ALLOCATORS.into_iter().filter(|(name, _)| std::env::var_os(name).is_none()).collect();
    if let Some(program) = address_space().filter(|_| !unset.is_empty()).and_then(|_| std::env::current_exe().ok()) {
        // If that fails, it runs on as it is.
        let _ = std::process::Command::new(program).args(std::env::args_os().skip(1)).envs(unset).exec();
    }
}

/// For slow rewrites, name look-ups and the tokens' keys. Each has a deep stack.
pub fn blocking_threads(threads: usize) -> usize {
    if address_space().is_some() { 3 } else { threads.max(2) * 4 }
}

/// Half of what the limits leave, since allocators do not reuse all that is freed.
pub fn rewrite_memory(threads: usize) -> usize {
    let stacks = (1 + if threads > 1 { threads } else { 0 } + blocking_threads(threads)) * STACK_BYTES;
    let limits = [address_space().map(|it| it.saturating_sub(stacks + FIXED_BYTES)), control_group_memory()];
    limits.into_iter().flatten().map(|it| it / 2).fold(budget::DEFAULT_BYTES, usize::min).max(budget::LEAST_BYTES)
}
