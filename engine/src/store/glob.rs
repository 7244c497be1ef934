//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.

/// Takes at most the product of the two lengths in steps, since only the last `*` is retried.
pub(crate) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut last_star = None;
    loop {
        match (pattern, text) {
            ([b'*'], _) | ([], []) => return true,
            ([b'*', rest @ ..], _) => (pattern, last_star) = (rest, Some((rest, text))),
            (_, [byte, tail @ ..]) if let Some(rest) = step(pattern, *byte) => {
                (pattern, text) = (rest, tail);
            }
            _ => {
                let Some((after_star, [_, tail @ ..])) = last_star else { return false };
                (pattern, text, last_star) = (after_star, tail, Some((after_star, tail)));
            }
        }
    }
}

/// About the most steps that [`matches()`] takes. What follows the first `*` may be tried at each byte.
pub(crate) fn most_steps(pattern: &[u8], text: &[u8]) -> usize {
    let retried_bytes = memchr::memchr(b'*', pattern).map_or(0, |star| pattern.len() - star - 1);
    pattern.len() + retried_bytes * text.len()
}

/// The rest of the pattern, if its first element matches `byte`.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(class_holds(class, byte)).filter(|c| !c.0).map(|c| c.1),
        [b'[', class @ ..] => Some(class_holds(class, byte)).filter(|c| c.0).map(|c| c.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// Whether a class holds `byte`, and what follows the class.
fn class_holds(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut holds = false;
    loop {
        let (one, other, rest) = match class {
            [] => return (holds, class),
            [b']', rest @ ..] => return (holds, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [one, b'-', other, rest @ ..] => (one, other, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        holds |= (one.min(other)..=one.max(other)).contains(&&byte);
        class = rest;
    }
}
