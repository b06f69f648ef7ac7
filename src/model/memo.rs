//! A place where one run of a model leaves work for the next.

use std::any::Any;
use std::sync::Mutex;

/// Holds one value, of a type that only the engine knows. It never waits for its lock, which a forked child could
/// find taken.
#[derive(Debug, Default)]
pub struct Memo(Mutex<Option<Box<dyn Any + Send>>>);

/// A copy is empty, because a model is copied in order to be changed.
impl Clone for Memo {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Memo {
    pub fn take<T: Any>(&self) -> Option<T> {
        self.0.try_lock().ok()?.take()?.downcast().ok().map(|value| *value)
    }

    pub fn put(&self, value: impl Any + Send) {
        if let Ok(mut held) = self.0.try_lock() {
            *held = Some(Box::new(value));
        }
    }
}
