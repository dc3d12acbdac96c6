//! A child process, and what Linux says that it uses.

use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Clock ticks a second in /proc, on every Linux architecture in use.
const TICKS: f64 = 100.0;

pub struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Process {
    /// `line` is split at spaces. `cores` is a list for taskset.
    pub fn spawn(line: &str, cores: &str, directory: &std::path::Path) -> Result<Self> {
        let mut command = Command::new("taskset");
        command.args(["-c", cores]).args(line.split_whitespace()).current_dir(directory);
        let log = std::fs::File::create(directory.join("log"))?;
        Ok(Self(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?))
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    pub fn signal(&self, signal: &str) -> Result<()> {
        let kill = format!("kill -{signal} {}", self.0.id());
        ensure!(Command::new("sh").args(["-c", &kill]).status()?.success(), "{kill} failed");
        Ok(())
    }

    /// Waits for it to end well.
    pub fn stop(&mut self, signal: &str) -> Result<()> {
        self.signal(signal)?;
        let status = self.0.wait()?;
        ensure!(status.success(), "it ended with {status}");
        Ok(())
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.0.try_wait()?.is_some())
    }

    /// User and system time of all its threads, and of the children that it has waited for.
    pub fn cpu_seconds(&self) -> Result<f64> {
        cpu_seconds_of(self.0.id())
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        self.status_bytes("VmRSS:")
    }

    /// The peak since the last call. Cheap, so it can run beside a load.
    pub fn take_peak_bytes(&self) -> Result<f64> {
        let peak = self.status_bytes("VmHWM:")?;
        std::fs::write(format!("/proc/{}/clear_refs", self.0.id()), "5")?;
        Ok(peak)
    }

    fn status_bytes(&self, field: &str) -> Result<f64> {
        let text = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let value =
            text.lines().find_map(|line| line.strip_prefix(field)).context("no such field")?;
        Ok(value.trim().trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }
}

pub fn own_cpu_seconds() -> Result<f64> {
    cpu_seconds_of(std::process::id())
}

fn cpu_seconds_of(process: u32) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
    let fields = stat.rsplit_once(") ").context("no fields")?.1.split(' ');
    Ok(fields.skip(11).take(4).map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS)
}

/// Runs `work` with this process on the second core, leaving the first to the server.
pub fn on_second_core<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let pin = |cores: &str| {
        let pinned = Command::new("taskset")
            .args(["-cp", cores, &std::process::id().to_string()])
            .output()?;
        ensure!(pinned.status.success(), "cannot pin to cores {cores}");
        Ok(())
    };
    pin("1")?;
    let result = work();
    pin("0,1").and(result)
}
