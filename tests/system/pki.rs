use crate::sandbox::*;

#[test]
fn openssl_verifies_our_chains_at_any_time_and_honours_our_revocation_list() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card cert > card.crt; vsrm device cert > device.crt; vsrm issue cid:a --play --protect -o ro.xml");
    for time in ["1", "253402300000"] {
        sandbox.ok(&format!("openssl verify -x509_strict -attime {time} -CAfile home/pki/ca.crt card.crt device.crt home/pki/issuer.crt"));
    }
    sandbox.ok("vsrm list --at 0001-01-01; vsrm list --at 9999-12-31; vsrm device revoke");
    let check = "openssl verify -crl_check -CRLfile home/pki/ca.crl -CAfile home/pki/ca.crt";
    sandbox.ok(&format!("{check} card.crt"));
    sandbox.exits(2, &format!("{check} device.crt")).shows("certificate revoked");
}

#[test]
fn a_revoked_or_foreign_peer_is_refused_by_either_side() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("");
    sandbox.ok("vsrm device create lost; vsrm list --device lost; vsrm card revoke --device lost; vsrm list");
    sandbox.fails(1, "device-revoked", "vsrm list --device lost");
    sandbox.fails(1, "device-untrusted", "vsrm list --home elsewhere --connect home/vsrm.sock");
    sandbox.ok("vsrm card revoke default");
    sandbox.fails(1, "card-revoked", "vsrm install song.rel.xml");
}

#[test]
fn a_pki_made_by_openssl_works_in_pem_and_der() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "ca.cnf",
        "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=9\n",
    );
    sandbox.ok(
        "new() { openssl req -x509 -newkey rsa:2048 -nodes -keyout $1.key -out $1.crt -subj /CN=$1 -days 9 \"${@:2}\"; }
         new root; new middle -CA root.crt -CAkey root.key; new card -CA middle.crt -CAkey middle.key
         new phone -CA root.crt -CAkey root.key -sha1
         openssl rsa -in phone.key -traditional -outform DER -out phone.der; openssl x509 -in phone.crt -outform DER -out phone.cer
         vsrm card create default --key card.key --cert card.crt --cert middle.crt --anchor root.crt
         vsrm device create default --key phone.der --cert phone.cer --anchor root.crt
         vsrm install song.rel.xml",
    );
    sandbox.fails(1, "device-untrusted", "vsrm list --at 2099-01-01");
    sandbox
        .exits(4, "vsrm card create mixed --key phone.key --cert card.crt")
        .says("not for this private key");
    sandbox.ok("touch index; ca='openssl ca -config ca.cnf -cert root.crt -keyfile root.key'; $ca -revoke phone.crt; $ca -gencrl -out root.crl; vsrm card revoke --crl root.crl");
    sandbox.fails(1, "device-revoked", "vsrm list");
}
