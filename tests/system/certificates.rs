//! Certificates and revocation lists that openssl made, against openssl's own verdict.

use crate::sandbox::*;

/// `root NAME SUBJECT [FLAGS]`; `sign NAME ISSUER EXTENSIONS [FLAGS]`; `crl FILE ISSUER NUMBER EXTENSIONS [CERT]`.
const TOOLS: &str = r#"
root() { openssl req -x509 -newkey rsa:1024 -nodes -keyout $1.key -out $1.crt -subj "/CN=$2" "${@:3}"; }
sign() { [ -e $1.key ] || openssl genrsa -out $1.key 1024
         openssl req -new -key $1.key -subj /CN=${1%2} |
         openssl x509 -req -CA $2.crt -CAkey $2.key -extfile <(printf "$3") -out $1.crt "${@:4}"; }
crl() { echo $3 > number; : > index
        printf "[ca]\ndefault_ca=d\n[d]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=9\ncrl_extensions=e\n[e]\nauthorityKeyIdentifier=keyid\n$4\n" > ca.cnf
        local ca="openssl ca -config ca.cnf -cert $2.crt -keyfile $2.key"
        [ -z "$5" ] || $ca -revoke $5
        $ca -gencrl -out $1; rm index*; }
CA=basicConstraints=critical,CA:TRUE
"#;

fn with_authority() -> Sandbox {
    let sandbox = Sandbox::new();
    run(&sandbox, "root ca own; sign dev ca ''; sign card ca ''");
    sandbox
}

#[track_caller]
fn run(sandbox: &Sandbox, line: &str) -> Ran {
    sandbox.ok(&format!("{TOOLS}{line}"))
}

/// Whether a device with the anchors in `anchors.pem` takes the card with the certificates in `chain.pem`.
fn device_takes_card(sandbox: &Sandbox, lists: &[&str]) -> bool {
    sandbox.ok("rm -rf home
                vsrm card create --key card.key --cert chain.pem --anchor ca.crt --unchecked
                vsrm device create --key dev.key --cert dev.crt --anchor anchors.pem --unchecked");
    lists.iter().for_each(|list| drop(sandbox.run(&format!("vsrm device revoke --crl {list}"))));
    let ran = sandbox.run("vsrm card info --json");
    let reason = &ran.json()["error"]["reason"];
    assert!(ran.code == Some(0) || reason == "card-untrusted" || reason == "card-revoked", "{ran:?}");
    ran.code == Some(0)
}

#[test]
fn a_chain_is_taken_exactly_when_openssl_takes_it() {
    let sandbox = with_authority();
    let pss = "-sigopt rsa_padding_mode:pss";
    for (is_valid, making) in [
        (true, format!("sign card ca '' {pss}")),
        (true, format!("sign card ca '' {pss} -sha384 -sigopt rsa_pss_saltlen:0")),
        (true, format!("sign card ca '' {pss} -sha1 -sigopt rsa_pss_saltlen:20")),
        (true, format!("root big big -newkey rsa:4096; sign card big '' {pss}; A=big.crt")),
        (true, "sign card ca '' -sha224".into()),
        (true, "sign a ca $CA; sign b a $CA; sign card b ''; C='a.crt dev.crt b.crt'".into()),
        (true, "sign a ca $CA; sign card a ''; A=a.crt".into()),
        (true, "root x other; sign card x ''; A=x.crt".into()),
        (true, "root x own; sign card x ''; A=x.crt".into()),
        (true, "openssl req -x509 -key ca.key -subj '/CN= OWN' -out up.crt; cp ca.key up.key; sign card up ''".into()),
        (false, "root x own; sign card x ''".into()),
        (false, "sign a ca basicConstraints=CA:FALSE; sign card a ''; C=a.crt".into()),
        (false, "sign a ca $CA,pathlen:0; sign b a $CA; sign card b ''; C='a.crt b.crt'".into()),
        (false, "root x short -addext $CA,pathlen:0 -config /dev/null; sign a x $CA; sign card a ''; A=x.crt C=a.crt".into()),
        (false, "sign a ca \"$CA\\nkeyUsage=digitalSignature\"; sign card a ''; C=a.crt".into()),
        (false, "sign card ca 1.2.3=critical,DER:0500".into()),
    ] {
        run(&sandbox, &format!("{making}; cat $C card.crt > chain.pem; cat $A ca.crt > anchors.pem"));
        let theirs = sandbox.run("openssl verify -auth_level 0 -CAfile anchors.pem -untrusted chain.pem card.crt");
        assert_eq!(theirs.code == Some(0), is_valid, "{making}: {theirs:?}");
        assert_eq!(device_takes_card(&sandbox, &[]), is_valid, "{making}");
        let made = sandbox.run("vsrm card create checked --key card.key --cert chain.pem --anchor anchors.pem");
        assert_eq!(made.code, Some(if is_valid { 0 } else { 4 }), "{making}: {made:?}");
    }
}

#[test]
fn only_a_newer_full_list_of_the_same_key_displaces_a_full_list() {
    let sandbox = with_authority();
    run(
        &sandbox,
        "root twin own; cat twin.crt ca.crt > anchors.pem; cp card.crt chain.pem; crl full.crl ca 05 '' card.crt",
    );
    let scope = "issuingDistributionPoint=critical,@i\\n[i]\\n";
    for (is_displaced, issuer, extensions) in [
        (true, "ca", String::new()),
        (false, "twin", String::new()),
        (false, "ca", "2.5.29.27=critical,ASN1:INTEGER:5".into()),
        (false, "ca", "1.2.3=critical,DER:0500".into()),
        (false, "ca", format!("{scope}onlyCA=TRUE")),
        (false, "ca", format!("{scope}onlysomereasons=superseded")),
        (false, "ca", format!("{scope}fullname=URI:http://example.com/part")),
        (false, "ca", format!("{scope}indirectCRL=TRUE")),
    ] {
        run(&sandbox, &format!("crl new.crl {issuer} 06 '{extensions}'; cat new.crl full.crl > both.crl"));
        assert_eq!(
            device_takes_card(&sandbox, &["full.crl", "new.crl"]),
            is_displaced,
            "{issuer} {extensions}"
        );
        assert_eq!(
            device_takes_card(&sandbox, &["new.crl", "full.crl"]),
            is_displaced,
            "{issuer} {extensions}"
        );
        let theirs = sandbox.run("openssl verify -crl_check -CRLfile both.crl -CAfile ca.crt card.crt");
        // openssl 3.0 takes a delta list for a full one here, against RFC 5280, 5.2.4.
        let is_delta = extensions.starts_with("2.5.29.27");
        assert!(
            is_displaced || is_delta || theirs.err.contains("revoked"),
            "{issuer} {extensions}: {theirs:?}"
        );
    }
    run(
        &sandbox,
        &format!(
            "crl a.crl twin 01 '' card.crt; crl b.crl ca 01 '{scope}onlyuser=TRUE' card.crt; cat a.crl b.crl > both.crl"
        ),
    );
    assert!(device_takes_card(&sandbox, &["a.crl"]));
    assert!(!device_takes_card(&sandbox, &["both.crl"]));
}

#[test]
fn a_list_that_cannot_be_applied_yet_or_at_all_leaves_the_full_one_in_force() {
    let sandbox = with_authority();
    run(
        &sandbox,
        "cp ca.crt anchors.pem; cp card.crt chain.pem; crl full.crl ca 05 '' card.crt
         crl delta.crl ca 06 2.5.29.27=critical,ASN1:INTEGER:5; cat delta.crl full.crl > bundle.crl
         crl unused.crl ca 07 ''; : > index
         openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key -gencrl -out later.crl \\
             -crl_lastupdate 20900101000000Z -crl_nextupdate 20910101000000Z; cat later.crl full.crl > both.crl",
    );
    sandbox.exits(2, "openssl verify -crl_check -CRLfile both.crl -CAfile ca.crt card.crt").shows("revoked");
    for lists in [&["full.crl", "later.crl"][..], &["both.crl"], &["bundle.crl"]] {
        assert!(!device_takes_card(&sandbox, lists), "{lists:?}");
    }
    sandbox.exits(4, "vsrm device revoke --crl later.crl").shows("2090");
}

#[test]
fn a_list_that_could_not_travel_in_hello_is_refused_when_it_is_loaded() {
    let sandbox = with_authority();
    let rows: String = (0..32_000_u128)
        .map(|n| format!("R\t301231000000Z\t260101000000Z\t{:032X}\tunknown\t/CN=x{n}\n", (1 << 126) + n))
        .collect();
    sandbox.write("rows", rows);
    run(&sandbox, "crl small.crl ca 01 ''; cp rows index; openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key -gencrl -out big.crl
                   vsrm card create --key card.key --cert card.crt --anchor ca.crt
                   vsrm device create --key dev.key --cert dev.crt --anchor ca.crt");
    for holder in ["card", "device"] {
        sandbox.exits(4, &format!("vsrm {holder} revoke --crl big.crl")).shows("big.crl").shows("HELLO");
    }
    sandbox.ok("vsrm card info");
}

#[test]
fn what_a_users_authority_issues_carries_its_own_key_identifier() {
    let sandbox = with_authority();
    run(&sandbox, "sign sub ca \"$CA\\nsubjectKeyIdentifier=0102030405\"; mkdir -p home/pki
                   cat ca.crt sub.crt > home/pki/ca.crt; cp sub.key home/pki/ca.key; vsrm card cert > ours.crt; vsrm card info
                   openssl verify -auth_level 0 -CAfile ca.crt -untrusted sub.crt ours.crt");
    sandbox.fails(1, "card-revoked", "vsrm card revoke; vsrm card info");
}

#[test]
fn other_kinds_of_file_are_named_with_the_line_that_converts_them() {
    let sandbox = with_authority();
    sandbox.ok("openssl pkcs12 -export -inkey card.key -in card.crt -passout pass: -out card.p12
                openssl pkey -in card.key -aes128 -passout pass:secret -out locked.pem
                openssl rsa -in card.key -traditional -aes128 -passout pass:secret -out old.pem
                openssl pkcs8 -topk8 -in card.key -passout pass:secret -outform DER -out locked.der
                openssl ecparam -name prime256v1 -genkey -out ec.pem; openssl pkey -in ec.pem -out ec8.pem
                openssl genpkey -algorithm ed25519 -outform DER -out ed.der
                openssl req -x509 -key ec.pem -subj /CN=ec -out ec.crt; openssl crl2pkcs7 -nocrl -certfile card.crt -out card.p7b");
    for (key, certificate, name) in [
        ("card.p12", "card.crt", "openssl pkcs12 -in FILE -nodes -out all.pem"),
        ("card.key", "card.p12", "PKCS #12"),
        ("card.key", "card.p7b", "PKCS #7"),
        ("locked.pem", "card.crt", "openssl pkey -in FILE"),
        ("old.pem", "card.crt", "encrypted"),
        ("locked.der", "card.crt", "encrypted"),
        ("ec.pem", "card.crt", "elliptic-curve"),
        ("ec8.pem", "card.crt", "elliptic-curve"),
        ("ed.der", "card.crt", "elliptic-curve"),
        ("card.key", "ec.crt", "elliptic-curve"),
    ] {
        sandbox
            .exits(4, &format!("vsrm card create --key {key} --cert {certificate} --anchor ca.crt"))
            .says(name);
    }
    sandbox
        .ok("openssl pkcs12 -in card.p12 -nodes -out all.pem -passin pass:; cat ec.crt ca.crt > anchors.pem
                vsrm card create --key all.pem --cert all.pem --anchor anchors.pem");
}
