//! How much more memory this process may take.

/// Bytes that can still be used: the least of what the machine, the container and the process allow.
#[cfg(target_os = "linux")]
pub fn available() -> u64 {
    use std::path::Path;

    fn read(path: impl AsRef<Path>) -> String {
        std::fs::read_to_string(path).unwrap_or_default()
    }
    /// The first number on the line that starts with `label`; none where it says "unlimited" or "max".
    fn field(text: &str, label: &str) -> Option<u64> {
        text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
    }

    let mut rooms = vec![field(&read("/proc/meminfo"), "MemAvailable:").map(|kb| kb * 1024)];
    let (limits, status) = (read("/proc/self/limits"), read("/proc/self/status"));
    for (limit, used) in [("Max address space", "VmSize:"), ("Max data size", "VmData:")] {
        rooms.push(field(&limits, limit).map(|limit| limit.saturating_sub(field(&status, used).unwrap_or(0) * 1024)));
    }
    for line in read("/proc/self/cgroup").lines() {
        let (root, limit, used, cache) = match line.split(':').nth(1) {
            Some("") => ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
            Some("memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
            }
            _ => continue,
        };
        for group in Path::new(line.splitn(3, ':').nth(2).unwrap_or("").trim_start_matches('/')).ancestors() {
            let value = |file: &str, label: &str| field(&read(Path::new(root).join(group).join(file)), label);
            let held = value(used, "").unwrap_or(0).saturating_sub(value("memory.stat", cache).unwrap_or(0));
            rooms.push(value(limit, "").map(|limit| limit.saturating_sub(held)));
        }
    }
    rooms.into_iter().flatten().min().unwrap_or(4 << 30)
}

/// Bytes that can still be used.
#[cfg(not(target_os = "linux"))]
pub fn available() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    system.available_memory().max(system.total_memory() / 8)
}
