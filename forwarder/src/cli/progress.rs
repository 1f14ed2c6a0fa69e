//! Shows on a terminal that slow work is still going on.

use std::io::{IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// Clears its line when it is dropped.
pub struct Progress(Option<(Sender<()>, JoinHandle<()>)>);

impl Progress {
    /// Nothing shows in the first second.
    pub fn start(what: String) -> Self {
        let (stop, stopped) = mpsc::channel();
        let show = move || {
            let mut seconds = 0;
            while stopped.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                seconds += 1;
                let _ = write!(std::io::stderr(), "\r{what}: {seconds} s");
            }
            if seconds != 0 {
                let _ = write!(std::io::stderr(), "\r\x1b[K");
            }
        };
        Self(std::io::stderr().is_terminal().then(|| (stop, std::thread::spawn(show))))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
