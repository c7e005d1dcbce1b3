//! The binary encoding of everything that is hashed, signed or stored.

use serde::Serialize;

/// Encodes `value` as [postcard](https://postcard.jamesmunns.com).
///
/// # Panics
/// If the `Serialize` implementation of `value` fails, or gives a sequence of unknown length.
/// Either is a bug in the type that does not depend on any input, and continuing would hash or sign
/// the wrong bytes.
#[doc(hidden)]
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(128)).expect("a type that postcard can encode")
}
