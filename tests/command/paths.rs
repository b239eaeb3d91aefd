//! Paths as each system writes them, and what is kept from being overwritten.

use crate::folder::Folder;

#[test]
fn whole_paths_reach_a_home_a_socket_and_files() {
    let folder = Folder::new();
    let whole = |name: &str| folder.path(name).into_os_string().into_string().unwrap();
    let [home, rights, socket] = ["Grüße aus 東京", "my rights.xml", "my socket"].map(whole);
    folder.exits_with(0, "issue cid:song --play --count 2", &["--home", &home, "-o", &rights]);
    let _daemon = folder.serve("--home 'Grüße aus 東京' --listen './my socket'");
    folder.exits_with(0, "install", &[&rights, "--home", &home, "--connect", &socket]);
    assert_eq!(folder.exits_with(0, "use cid:song --json", &["--home", &home]).receipt(), ("card".into(), 1));
}

#[test]
fn an_output_replaces_an_older_one_but_no_input_and_no_store() {
    let folder = Folder::new();
    folder.install_count(5);
    std::fs::write(folder.path("out.esf"), "old").unwrap();
    folder.ok("convert counted.xml -o out.esf");
    folder.ok("inspect out.esf");

    std::fs::hard_link(folder.path("counted.xml"), folder.path("link.xml")).unwrap();
    folder.exits(2, "convert counted.xml -o link.xml");
    folder.exits(2, "convert counted.xml -o home/cards/default.db");
    folder.exits_with(0, "convert counted.xml -o", &[if cfg!(windows) { "NUL" } else { "/dev/null" }]);
    assert_eq!(folder.remaining(), 5);
}

#[test]
fn a_card_and_a_device_are_deleted_with_all_their_files() {
    let folder = Folder::new();
    for kind in ["card", "device"] {
        folder.ok(&format!("{kind} create spare"));
        folder.ok(&format!("list --{kind} spare"));
        folder.ok(&format!("{kind} delete spare"));
        let names =
            folder.path(&format!("home/{kind}s")).read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("spare")).count(), 0);
    }
}

#[cfg(windows)]
#[test]
fn a_name_that_windows_takes_for_a_device_is_refused() {
    let folder = Folder::new();
    for name in ["con", "NUL", "com1", "aux.old"] {
        folder.exits(1, &format!("card create {name} --open")).shows(name);
    }
    folder.ok("card create console --open");
}
