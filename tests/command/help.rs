//! The help, the man pages and the completions.

use crate::folder::Folder;

const TARGETS: [&str; 4] = ["--card", "--connect", "--reader", "--logical-channel"];

/// Whether the help has a row for this flag or command.
fn lists(help: &str, name: &str) -> bool {
    help.lines().any(|line| line.starts_with("  ") && line.split_whitespace().next() == Some(name))
}

#[test]
fn the_overview_lists_every_command_that_has_a_man_page() {
    let folder = Folder::new();
    folder.ok("generate man pages");
    let overview = folder.ok("--help").out;
    let pages =
        folder.path("pages").read_dir().unwrap().map(|page| page.unwrap().file_name().into_string().unwrap());
    let commands: Vec<_> =
        pages.filter_map(|page| Some(page.strip_prefix("vsrm-")?.strip_suffix(".1")?.to_owned())).collect();
    assert!(commands.contains(&"card-info".into()));
    for command in commands.iter().filter(|command| !command.contains('-')) {
        assert!(lists(&overview, command), "{command}");
    }
    assert_eq!(folder.ok("help").out, overview);
    let bare = folder.command("").env_remove("VSRM_HOME").output().unwrap();
    assert_eq!((bare.status.code(), String::from_utf8(bare.stderr).unwrap()), (Some(2), overview));
}

#[test]
fn a_flag_that_names_a_card_is_in_the_help_unless_it_is_refused() {
    let folder = Folder::new();
    folder.ok("card create --open");
    for command in ["list", "card list", "card info", "lab status", "device list", "generate wireshark"] {
        let help = folder.ok(&format!("{command} --help")).out;
        for flag in ["--card default", "--connect ./nowhere.sock", "--logical-channel"] {
            let code = folder.command(&format!("{flag} {command}")).output().unwrap().status.code();
            let name = flag.split(' ').next().unwrap();
            assert_eq!(lists(&help, name), code != Some(2), "{command} {flag}");
        }
    }
}

#[test]
fn every_way_to_ask_for_help_leaves_out_the_same_flags() {
    let folder = Folder::new();
    let help = folder.ok("dcf unpack --help").out;
    assert!(lists(&help, "--json") && !lists(&help, "--at"), "{help}");
    assert!(!TARGETS.iter().any(|flag| lists(&help, flag)), "{help}");
    for words in
        ["help dcf unpack", "dcf help unpack", "--card a dcf unpack --help", "dcf unpack --card a --help"]
    {
        assert_eq!(folder.ok(words).out, help, "{words}");
    }
}

#[test]
fn a_setting_may_stand_before_a_command_that_has_no_use_for_it() {
    let folder = Folder::new();
    let listed = folder.ok("--at 2030-01-01 --wait 1s --device phone --json card list").json();
    assert!(listed["cards"].is_array(), "{listed}");
    let refused = folder.exits(2, "--json --require-secure script --fresh").json();
    assert_eq!(refused["error"]["kind"], "usage");
}

#[test]
fn man_pages_and_completions_have_only_the_flags_that_are_obeyed() {
    let folder = Folder::new();
    folder.ok("generate man pages");
    let page = |name: &str| {
        std::fs::read_to_string(folder.path(&format!("pages/vsrm-{name}.1"))).unwrap().replace("\\-", "-")
    };
    assert!(TARGETS.iter().all(|flag| page("install").contains(flag)));
    assert!(!TARGETS.iter().any(|flag| page("convert").contains(flag)));
    assert!(page("convert").contains("vsrm convert song.xml"));

    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        folder.ok(&format!("generate completions {shell}")).shows("logical-channel");
    }
    let fish = folder.ok("generate completions fish").out;
    let offers_reader = |command: &str| {
        fish.lines()
            .any(|line| line.contains(&format!("using_subcommand {command}\"")) && line.contains("-l reader"))
    };
    assert!(offers_reader("install") && !offers_reader("convert"));
}

#[test]
fn the_examples_that_need_no_daemon_or_reader_run_one_after_another() {
    let folder = Folder::new();
    std::fs::write(folder.path("song.mp3"), "la la").unwrap();
    let story = "dcf, issue, inspect, convert, install, list, use, play, move, remove, card create, card info, device, \
                 check trace, trace, trigger leave, bcast, generate";
    for command in story.split(", ") {
        let help = folder.ok(&format!("{command} --help")).out;
        let examples: Vec<_> = help.lines().filter_map(|line| line.strip_prefix("  vsrm ")).collect();
        assert!(!examples.is_empty(), "{help}");
        for example in examples {
            folder.ok(example);
        }
    }
    assert_eq!(std::fs::read(folder.path("played.mp3")).unwrap(), b"la la");
}
