//! Windows' rules for names. They are plain functions, so that every system tests them.
//!
//! A name from Linux is any bytes. In memory on Windows, a byte that is not UTF-8 or that would change
//! the meaning of a path stands as a lone surrogate. So the name keeps its bytes and stays one name,
//! and no disk is ever asked to hold it.

/// Plus a byte, the code unit that stands for it.
const ESCAPE: u16 = 0xdc00;
const DEVICES: [&str; 6] = ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"];
const NUMBERED_DEVICES: [&str; 2] = ["COM", "LPT"];

/// `bytes` as UTF-16, with the `special` characters escaped too.
pub(crate) fn escape(bytes: &[u8], special: &[u8]) -> Vec<u16> {
    let escaped = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if special.contains(&byte) => ESCAPE + unit,
        _ => unit,
    };
    let mut units = Vec::with_capacity(bytes.len());
    for part in bytes.utf8_chunks() {
        units.extend(part.valid().encode_utf16().map(escaped));
        units.extend(part.invalid().iter().map(|&byte| ESCAPE + u16::from(byte)));
    }
    units
}

/// The bytes that [`escape`] was given, with a slash for each backslash that is not escaped.
pub(crate) fn unescape(units: impl Iterator<Item = u16>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for decoded in char::decode_utf16(units) {
        match decoded.map_err(|error| error.unpaired_surrogate()) {
            Ok('\\') => bytes.push(b'/'),
            Ok(c) => bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes()),
            Err(unit) => match unit.checked_sub(ESCAPE).map(u8::try_from) {
                Some(Ok(byte)) => bytes.push(byte),
                _ => bytes.extend("\u{fffd}".as_bytes()),
            },
        }
    }
    bytes
}

/// Why Windows cannot hold a file of this name, or would take it for another.
pub(crate) fn fault(name: &[u8]) -> Option<&'static str> {
    let Ok(name) = str::from_utf8(name) else { return Some("is not Unicode") };
    let stem = name.split('.').next().unwrap_or(name).trim_end_matches(' ').to_ascii_uppercase();
    let number = NUMBERED_DEVICES.iter().find_map(|device| stem.strip_prefix(device));
    let is_digit = |it: &str| it.chars().count() == 1 && "0123456789¹²³".contains(it);
    if name.contains(|c| c < ' ' || r#"<>:"/\|?*"#.contains(c)) {
        Some(r#"has a control character or one of <>:"\|?*"#)
    } else if name.is_empty() || name.ends_with(['.', ' ']) {
        Some("ends in a dot or a space")
    } else if DEVICES.contains(&&*stem) || number.is_some_and(is_digit) {
        Some("is that of a device")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_keeps_its_bytes_and_has_no_drive_or_backslash() {
        for path in
            [&b"a/b"[..], b"C:\\x/a:b", b"caf\xe9", b"\xed\xb0\xba", "é/😀\u{f03a}".as_bytes()]
        {
            let units = escape(path, br"\:");
            assert!(!units.iter().any(|&unit| unit == b'\\'.into() || unit == b':'.into()));
            assert_eq!(unescape(units.into_iter()), path);
        }
        assert_eq!(unescape(r"a\b/c".encode_utf16()), b"a/b/c");
    }

    #[test]
    fn names_that_windows_would_take_for_something_else_are_refused() {
        let unfit = ["C:", r"a\b", "CON", "nul.txt", "Aux .tar.gz", "com1", "LPT².x", "a:stream"];
        for name in unfit.into_iter().chain(["a.", "a ", "..", "", "a?", "a\n", "conout$"]) {
            assert!(fault(name.as_bytes()).is_some(), "{name}");
        }
        assert!(fault(b"caf\xe9").is_some());
        for name in ["console", "com", "com12", ".nul", "a.con", " a", ".git", "é 😀.txt"] {
            assert_eq!(fault(name.as_bytes()), None, "{name}");
        }
    }
}
