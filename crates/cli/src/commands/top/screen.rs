//! Takes over the terminal for a full-screen display, and restores it afterwards.

use std::io::{self, IsTerminal, Read, Write};

use console::Term;
use nix::sys::termios::{self, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use quench_yaml::printable;
use tokio::sync::oneshot;

/// These switch to the alternate screen, with no cursor and no wrapping, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_REST: &str = "\x1b[J";

pub struct Screen {
    /// The terminal settings to restore, if standard input is a terminal.
    keyboard: Option<Termios>,
}

impl Screen {
    pub fn is_available() -> bool {
        io::stdout().is_terminal() && std::env::var("TERM").is_ok_and(|kind| kind != "dumb")
    }

    /// Switches to the alternate screen. The receiver completes when the user presses q.
    pub fn open() -> io::Result<(Self, oneshot::Receiver<()>)> {
        let (screen, (quit, quit_pressed)) =
            (Self { keyboard: termios::tcgetattr(io::stdin()).ok() }, oneshot::channel());
        if let Some(mut settings) = screen.keyboard.clone() {
            settings.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
            // Ctrl-Z and Ctrl-\ would leave the shell on this screen.
            for key in [SpecialCharacterIndices::VSUSP, SpecialCharacterIndices::VQUIT] {
                settings.control_chars[key as usize] = termios::_POSIX_VDISABLE;
            }
            termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &settings)?;
            std::thread::spawn(|| {
                let mut keys = io::stdin().lock().bytes().map_while(Result::ok);
                keys.any(|key| key.eq_ignore_ascii_case(&b'q')).then(|| quit.send(()))
            });
        }
        send(ENTER)?;
        Ok((screen, quit_pressed))
    }

    pub fn rows(&self) -> usize {
        Term::stdout().size().0.into()
    }

    pub fn show(&self, text: &str) -> io::Result<()> {
        let lines = text.lines().take(self.rows());
        let lines = Vec::from_iter(lines.map(|it| format!("{CLEAR_LINE}{}", printable(it, 1000))));
        send(&format!("{HOME}{}{CLEAR_REST}", lines.join("\n")))
    }
}

fn send(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}

impl Drop for Screen {
    fn drop(&mut self) {
        // Both fail if the terminal has gone.
        let _ = send(LEAVE);
        if let Some(settings) = &self.keyboard {
            let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, settings);
        }
    }
}
