use std::sync::mpsc;

use srm_daemon::{Card, CardConfig, Control, Daemon, DaemonConfig};

#[test]
fn a_card_that_is_slow_to_load_holds_up_no_other() {
    let (entered, is_loading) = mpsc::channel();
    let (release, released) = mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let load = move |name: &str| {
        if name == "slow" {
            entered.send(()).unwrap();
            released
                .lock()
                .unwrap()
                .recv_timeout(std::time::Duration::from_secs(30))
                .expect("the other card waited");
        }
        Ok(Card::in_memory(CardConfig::open()).unwrap())
    };
    let daemon = Daemon::start(DaemonConfig::default(), load).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| daemon.control("slow", Control::Status).unwrap());
        is_loading.recv().unwrap();
        daemon.control("quick", Control::Status).unwrap();
        release.send(()).unwrap();
    });
}
