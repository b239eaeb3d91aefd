//! `vsrm convert` with no flag that says where the ESF goes.

use crate::folder::Folder;

const KEY: &str = "000102030405060708090a0b0c0d0e0f";

#[test]
fn rights_are_shown_without_their_key() {
    let folder = Folder::new();
    folder.ok(&format!("issue cid:song --id ro-1 --key {KEY} --play --count 37 -o song.xml"));
    let shown = folder.ok("convert song.xml").shows("ro-1").shows("cid:song").shows("37");
    assert!(!shown.out.to_lowercase().contains(KEY));
    assert!(folder.ok("convert song.xml --hex").out.contains(KEY));
}

#[test]
fn a_bad_file_fails_and_the_others_are_still_shown() {
    let folder = Folder::new();
    folder.ok("issue cid:song --id ro-1 --play -o song.xml");
    std::fs::write(folder.path("bad.xml"), "<rights").unwrap();
    assert_eq!(folder.exits(4, "convert bad.xml").out, "");
    folder.exits(4, "convert bad.xml song.xml").shows("ro-1");
}
