//! Matching one of git's wildcard patterns against a path, byte by byte.
//!
//! The matcher tracks every position in the path that the pattern can have reached instead of
//! backtracking, so its time is bounded by the pattern's length times the path's length.

/// One step of a pattern.
enum Token {
    Byte(u8),
    /// `?` or a class. Neither matches a slash.
    OneOf(ByteSet),
    /// `*`: any part of one name.
    Star,
    /// `**` at the end: anything.
    Anything,
    /// `**/`: any number of whole folders.
    Folders,
}

#[derive(Clone, Copy, Default)]
struct ByteSet([u128; 2]);

pub(super) fn is_special(byte: u8) -> bool {
    matches!(byte, b'*' | b'?' | b'[' | b'\\')
}

/// A malformed `pattern` matches nothing.
pub(super) fn matches(pattern: &[u8], path: &[u8]) -> bool {
    // Git first compares the literal prefix, and treats the rest as a separate pattern. That is why
    // `a**/b` matches across folders, as `**/b` does.
    let (start, pattern) = pattern
        .split_at(pattern.iter().position(|byte| is_special(*byte)).unwrap_or(pattern.len()));
    let Some(path) = path.strip_prefix(start) else { return false };
    let (mut reached, mut at) = (vec![false; path.len() + 1], 0);
    reached[0] = true;
    while at < pattern.len() {
        let Some((token, next)) = token_at(pattern, at).filter(|_| reached.contains(&true)) else {
            return false;
        };
        token.advance(&mut reached, path);
        at = next;
    }
    reached[path.len()]
}

impl Token {
    /// `reached[n]` tells whether the pattern so far matches the first `n` bytes of `path`.
    fn advance(&self, reached: &mut [bool], path: &[u8]) {
        let mut was_reached = reached[0];
        reached[0] &= !matches!(self, Self::Byte(_) | Self::OneOf(_));
        let mut any_reached = was_reached;
        for (at, &byte) in path.iter().enumerate() {
            let stays = reached[at + 1];
            reached[at + 1] = match self {
                Self::Byte(wanted) => was_reached && byte == *wanted,
                Self::OneOf(set) => was_reached && byte != b'/' && set.has(byte),
                Self::Star => stays || (reached[at] && byte != b'/'),
                Self::Anything => stays || any_reached,
                Self::Folders => stays || (any_reached && byte == b'/'),
            };
            (was_reached, any_reached) = (stays, any_reached || stays);
        }
    }
}

/// Returns the token that starts at offset `at`, and the offset of the next token.
fn token_at(pattern: &[u8], at: usize) -> Option<(Token, usize)> {
    Some(match pattern[at] {
        b'\\' => (Token::Byte(*pattern.get(at + 1)?), at + 2),
        b'?' => (Token::OneOf(ByteSet::of(|_| true)), at + 1),
        b'[' => {
            let (set, rest) = class(&pattern[at + 1..])?;
            (Token::OneOf(set), pattern.len() - rest.len())
        }
        b'*' => {
            let end = at + pattern[at..].iter().take_while(|byte| **byte == b'*').count();
            let starts_a_name = end - at > 1 && (at == 0 || pattern[at - 1] == b'/');
            match &pattern[end..] {
                [b'/', ..] if starts_a_name => (Token::Folders, end + 1),
                [] | [b'\\', b'/', ..] if starts_a_name => (Token::Anything, end),
                _ => (Token::Star, end),
            }
        }
        byte => (Token::Byte(byte), at + 1),
    })
}

/// Parses a character class from `text`, which starts just after the opening bracket. Returns the
/// class and the text after it.
fn class(text: &[u8]) -> Option<(ByteSet, &[u8])> {
    let is_negated = matches!(text.first(), Some(b'!' | b'^'));
    let mut rest = &text[usize::from(is_negated)..];
    let (mut set, mut range_start, mut is_first) = (ByteSet::default(), None, true);
    loop {
        let (more, last);
        (more, last, rest) = match (rest, range_start) {
            ([b']', after @ ..], _) if !is_first => {
                return Some((ByteSet::of(|byte| set.has(byte) != is_negated), after));
            }
            ([b'-', b'\\', end, after @ ..], Some(start))
            | ([b'-', end @ (..=b'[' | b'^'..), after @ ..], Some(start)) => {
                (ByteSet::of(|byte| (start..=*end).contains(&byte)), None, after)
            }
            ([b'[', b':', inside @ ..], _) => {
                let len = inside.iter().position(|byte| *byte == b']')?;
                match inside[..len].strip_suffix(b":") {
                    Some(name) => (named_class(name)?, None, &inside[len + 1..]),
                    None => (ByteSet::only(b'['), Some(b'['), &rest[1..]),
                }
            }
            ([b'\\', byte, after @ ..] | [byte, after @ ..], _) => {
                (ByteSet::only(*byte), Some(*byte), after)
            }
            ([], _) => return None,
        };
        (set, range_start, is_first) =
            (ByteSet([set.0[0] | more.0[0], set.0[1] | more.0[1]]), last, false);
    }
}

fn named_class(name: &[u8]) -> Option<ByteSet> {
    let has: fn(&u8) -> bool = match name {
        b"alnum" => u8::is_ascii_alphanumeric,
        b"alpha" => u8::is_ascii_alphabetic,
        b"blank" => |byte| b" \t".contains(byte),
        b"cntrl" => u8::is_ascii_control,
        b"digit" => u8::is_ascii_digit,
        b"graph" => u8::is_ascii_graphic,
        b"lower" => u8::is_ascii_lowercase,
        b"print" => |byte| (b' '..=b'~').contains(byte),
        b"punct" => u8::is_ascii_punctuation,
        b"space" => |byte| b" \t\n\r".contains(byte),
        b"upper" => u8::is_ascii_uppercase,
        b"xdigit" => u8::is_ascii_hexdigit,
        _ => return None,
    };
    Some(ByteSet::of(|byte| has(&byte)))
}

impl ByteSet {
    fn of(has: impl Fn(u8) -> bool) -> Self {
        Self([0, 128].map(|base| (0..128).filter(|bit| has(base + bit)).map(|bit| 1 << bit).sum()))
    }

    fn only(byte: u8) -> Self {
        let mut set = Self::default();
        set.0[usize::from(byte / 128)] = 1 << (byte % 128);
        set
    }

    fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 128)] >> (byte % 128) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_of_many_stars_ends() {
        let (pattern, path) = ("**/*a".repeat(200) + "b", "aa/".repeat(500));
        assert!(!matches(pattern.as_bytes(), path.as_bytes()));
        assert!(matches(pattern.replace("a*", "a/*").as_bytes(), (path + "ab").as_bytes()));
    }
}
