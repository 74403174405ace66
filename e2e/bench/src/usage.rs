//! What a process has used, from Linux's /proc.

use std::time::Duration;

/// The unit of /proc/PID/stat, which is the same on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// In user space and in the kernel, with that of the children that it has waited for.
pub fn cpu(pid: u32) -> Duration {
    TICK * stat(pid).iter().skip(11).take(4).sum::<u32>()
}

/// Also counts the children that are still running.
pub fn cpu_with_children(pid: u32) -> Duration {
    let processes = std::fs::read_dir("/proc").expect("this is Linux");
    let pids = processes.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(|other| *other == pid || stat(*other).get(1) == Some(&pid)).map(cpu).sum()
}

pub fn resident_mib(pid: u32) -> f64 {
    status_mib(pid, "VmRSS:")
}

pub fn peak_mib(pid: u32) -> f64 {
    status_mib(pid, "VmHWM:")
}

/// The fields after the process's name. None, if it has ended.
fn stat(pid: u32) -> Vec<u32> {
    let text = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let fields = text.rsplit(')').next().unwrap_or_default().split_whitespace();
    fields.map(|field| field.parse().unwrap_or_default()).collect()
}

fn status_mib(pid: u32, name: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("the process is running");
    let kib =
        status.split_once(name).and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<f64>().ok());
    kib.expect("the status has the field") / 1024.0
}
