//! The header that is checked in is the one that cbindgen makes.

use srm_client::Reason;

/// What cbindgen cannot see: the version, and the reasons of srm-client.
fn constants() -> String {
    let [major, minor, patch] =
        [env!("CARGO_PKG_VERSION_MAJOR"), env!("CARGO_PKG_VERSION_MINOR"), env!("CARGO_PKG_VERSION_PATCH")]
            .map(|number| number.parse::<u32>().unwrap());
    let mut text = format!(
        "\n// The version of this header, and the same as major * 10000 + minor * 100 + patch.\n\
         #define VSRM_VERSION \"{major}.{minor}.{patch}\"\n#define VSRM_VERSION_NUMBER {}\n\n\
         // The values of a vsrm_reason.\nenum {{\n    VSRM_REASON_NONE = 0,\n",
        major * 10_000 + minor * 100 + patch
    );
    for reason in Reason::ALL {
        let name = reason.name().to_uppercase().replace('-', "_");
        text += &format!("    // {}\n    VSRM_REASON_{name} = {},\n", reason.meaning(), *reason as u32);
    }
    text + "};"
}

#[test]
fn the_header_follows_the_source() {
    let folder = env!("CARGO_MANIFEST_DIR");
    let mut config = cbindgen::Config::from_file(format!("{folder}/cbindgen.toml")).unwrap();
    config.after_includes = Some(constants());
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
