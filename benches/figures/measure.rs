use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub(crate) const VSRM: &str = env!("CARGO_BIN_EXE_vsrm");

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median of `rounds` for each sampler. They take turns, so that a change in the machine's pace hits all
/// alike.
pub(crate) fn in_turns<const N: usize>(
    rounds: usize,
    mut samplers: [&mut dyn FnMut() -> f64; N],
) -> [f64; N] {
    let samples: Vec<[f64; N]> =
        (0..=rounds).map(|_| samplers.each_mut().map(|sample| sample())).skip(1).collect();
    std::array::from_fn(|index| median(samples.iter().map(|round| round[index]).collect()))
}

/// Seconds for one call, over 50 ms of them.
pub(crate) fn pace(mut work: impl FnMut()) -> f64 {
    let started = Instant::now();
    let mut calls = 0.0;
    while calls == 0.0 || started.elapsed() < Duration::from_millis(50) {
        work();
        calls += 1.0;
    }
    started.elapsed().as_secs_f64() / calls
}

pub(crate) fn time(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{:.1} µs", seconds * 1e6),
        ..1.0 => format!("{:.2} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
    }
}

pub(crate) fn row(
    work: &str,
    measured: String,
    baseline: &str,
    figure: String,
    ratio: Option<f64>,
    target: &str,
    met: bool,
) {
    let ratio = ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default();
    println!(
        "| {work} | {measured} | {baseline} | {figure} | {ratio} | {target}{} |",
        if met { "" } else { " **missed**" }
    );
}

pub(crate) fn compare(work: &str, baseline: &str, [ours, theirs]: [f64; 2], most: f64) {
    row(
        work,
        time(ours),
        baseline,
        time(theirs),
        Some(ours / theirs),
        &format!("≤ {most}"),
        ours / theirs <= most,
    );
}

/// A line of sh in `folder`, where `$V` is vsrm with its home there.
pub(crate) fn shell(folder: &Path, line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", line]).current_dir(folder).env("V", VSRM).env("VSRM_HOME", folder);
    command
}

pub(crate) fn run(folder: &Path, line: &str) -> String {
    let output = shell(folder, line).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Waking another core costs many times a round trip, and varies from run to run. It would hide what is
/// measured.
pub(crate) fn on_one_core(work: fn()) {
    let taskset =
        |cores: &str| run(&std::env::temp_dir(), &format!("taskset -pc {cores} {}", std::process::id()));
    let listed = taskset("");
    let all = listed.split_whitespace().next_back().unwrap();
    taskset(all.split([',', '-']).next().unwrap());
    work();
    taskset(all);
}

/// It is killed when dropped.
pub(crate) struct Service(pub Child);

impl Service {
    /// Returns once it has said `word`.
    pub(crate) fn start(folder: &Path, line: &str, word: &str) -> Self {
        let mut service =
            Self(shell(folder, &format!("exec {line} 2>&1")).stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(service.0.stdout.take().unwrap()).lines().map_while(Result::ok);
        assert!(word.is_empty() || lines.any(|line| line.contains(word)), "{line} did not start");
        std::thread::spawn(move || lines.count());
        service
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}
