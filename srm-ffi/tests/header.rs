//! The header that is checked in is the one that cbindgen makes.

#[test]
fn the_header_follows_the_source() {
    let folder = env!("CARGO_MANIFEST_DIR");
    let config = cbindgen::Config::from_file(format!("{folder}/cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new()
        .with_config(config)
        .with_src(format!("{folder}/src/lib.rs"))
        .generate()
        .unwrap();
    let mut made = Vec::new();
    bindings.write(&mut made);
    let made = String::from_utf8(made).unwrap().replace("VSRM_RESULT_", "VSRM_");

    let path = format!("{folder}/include/vsrm.h");
    if std::env::var_os("VSRM_REWRITE").is_some() {
        std::fs::write(&path, &made).unwrap();
    }
    assert_eq!(std::fs::read_to_string(path).unwrap(), made);
}

#[test]
fn the_pkg_config_file_has_the_version() {
    assert!(include_str!("../vsrm.pc").contains(concat!("Version: ", env!("CARGO_PKG_VERSION"))));
}
