//! File names are bytes. This module turns them into one line of text and back, without loss.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// Writes a backslash as `\\`, and control characters and bytes that are not UTF-8 as `\xNN`.
pub fn escape(name: impl AsRef<OsStr>) -> String {
    let mut text: String = String::new();
    let hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if letter.is_control() => {
                    hex(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(letter),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// Undoes [`escape`]. Gives `None` for a backslash that starts neither `\\` nor `\xNN`.
pub fn unescape(text: &str) -> Option<OsString> {
    let mut name: Vec<u8> = Vec::with_capacity(text.len());
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        if byte != b'\\' {
            name.push(byte);
            continue;
        }
        match bytes.next()? {
            b'\\' => name.push(b'\\'),
            b'x' => {
                let high: u32 = char::from(bytes.next()?).to_digit(16)?;
                let low: u32 = char::from(bytes.next()?).to_digit(16)?;
                name.push((high * 16 + low) as u8);
            }
            _ => return None,
        }
    }
    Some(OsString::from_vec(name))
}

/// For `#[serde(with = "...")]` on a path: it is stored as [`escape`] writes it.
pub(crate) mod path {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use std::path::{Path, PathBuf};

    pub(crate) fn serialize<S: Serializer>(path: &Path, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&super::escape(path))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
        super::unescape(&String::deserialize(input)?)
            .map(PathBuf::from)
            .ok_or_else(|| D::Error::custom("a path has a bad backslash escape"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_bytes_become_hex_and_letters_stay() {
        let name = OsStr::from_bytes(b"caf\xc3\xa9 \\\n\xff");
        assert_eq!(escape(name), "caf\u{e9} \\\\\\x0a\\xff");
    }

    #[test]
    fn any_name_comes_back_from_one_line_of_text() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let name = OsString::from_vec((0..rng.usize(..20)).map(|_| rng.u8(..)).collect());
            let text = escape(&name);
            assert!(!text.contains(char::is_control));
            assert_eq!(unescape(&text), Some(name));
        }
    }

    #[test]
    fn a_broken_escape_is_refused() {
        for text in ["\\", "\\n", "\\x1", "\\xzz"] {
            assert_eq!(unescape(text), None, "{text}");
        }
    }
}
