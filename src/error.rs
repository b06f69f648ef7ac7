//! Errors, and the wording that they share.

use std::fmt;

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An unknown name, a wrong type, a misplaced `J` or draw, a bad curve or table.
    Model,
    /// A bad population, grid or list of times.
    Data,
    /// An invalid value met during a run.
    Simulation,
    /// A population that explodes, or events that no longer advance time.
    Limit,
    /// Ctrl-C in Python. A Rust caller never meets it.
    #[doc(hidden)]
    Interrupted,
}

/// An error whose message names the cause and, where there is one, the remedy.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<(ErrorKind, String)>);

/// The result of anything in this crate that can fail.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new((kind, message.into())))
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }

    /// Says where the error arose.
    #[cold]
    pub(crate) fn within(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind(), format!("{place}: {self}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

/// What `unwrap` and `main` print, so the message stays readable.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

/// Builds an [`Error`] of the named kind from a format string.
macro_rules! error {
    ($kind:ident, $($message:tt)*) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)*))
    };
}

/// Returns an [`Error`] of the named kind.
macro_rules! bail {
    ($($all:tt)*) => {
        return Err($crate::error::error!($($all)*))
    };
}

pub(crate) use {bail, error};

/// Says that `name` is no known `what`, offers the nearest valid name and lists the first few.
pub(crate) fn unknown<S: AsRef<str>>(what: &str, name: &str, valid: impl IntoIterator<Item = S>) -> String {
    const SHOWN: usize = 12;
    let valid: Vec<S> = valid.into_iter().collect();
    if valid.is_empty() {
        return format!("unknown {what} {name:?}; there are none");
    }
    let short = |text: &str| text.chars().take(64).collect::<String>().to_lowercase();
    let likeness = |other: &S| strsim::jaro_winkler(&short(name), &short(other.as_ref()));
    let nearest = valid.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|s| likeness(s) > 0.7);
    let hint = nearest.map_or(String::new(), |s| format!("; did you mean {:?}?", s.as_ref()));
    let listed: Vec<_> = valid.iter().take(SHOWN).map(|s| format!("{:?}", s.as_ref())).collect();
    let more = if valid.len() > SHOWN { ", ..." } else { "" };
    format!("unknown {what} {name:?}{hint} (valid: {}{more})", listed.join(", "))
}

/// A number as a message shows it: without a needless `.0`, and with an exponent where that is shorter.
pub(crate) fn number(x: f64) -> String {
    if x.fract() == 0.0 && x.abs() < 1e16 { format!("{x}") } else { format!("{x:?}") }
}
