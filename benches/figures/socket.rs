use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use crate::measure::{Service, compare, in_turns, pace};

pub(crate) fn echo(path: &str) {
    let listener = UnixListener::bind(path).unwrap();
    println!("ready");
    let (mut stream, mut buffer) = (listener.accept().unwrap().0, [0; 64]);
    while let Ok(length @ 1..) = stream.read(&mut buffer) {
        stream.write_all(&buffer[..length]).unwrap();
    }
}

pub(crate) fn round_trip() {
    let folder = tempfile::tempdir().unwrap();
    let _daemon = Service::start(folder.path(), "$V serve", "ready on");
    let _echo = Service::start(
        folder.path(),
        &format!("'{}' echo echo.sock", std::env::current_exe().unwrap().display()),
        "ready",
    );
    let [mut card, mut echo] = [("vsrm.sock", 15), ("echo.sock", 10)].map(|(name, expected)| {
        let mut stream = UnixStream::connect(folder.path().join(name)).unwrap();
        move || {
            pace(|| {
                stream.write_all(&[0, 0, 0, 6, 0, 0, 0x84, 0, 0, 8]).unwrap();
                assert_eq!(stream.read(&mut [0; 64]).unwrap(), expected);
            })
        }
    });
    compare("GET CHALLENGE on the socket", "bare echo", in_turns(41, [&mut card, &mut echo]), 1.3);
}
