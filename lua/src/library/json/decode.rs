//! From JSON to a value. Strings are bytes, and need not be UTF-8.

use super::Settings;
use crate::call::{Call, Fault, Outcome};
use crate::library::MAX_DEPTH;
use crate::lua::Lua;
use crate::value::{Text, Value};

pub(super) fn decode<'a>(settings: &Settings, call: &mut Call<'a>) -> Outcome<'a> {
    let (lua, text) = (call.lua, call.text(1)?);
    if let [0, _, ..] | [_, 0, ..] = text.bytes() {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    lua.spend(text.bytes().len() / 2)?;
    let mut decoder = Decoder { lua, settings, text, start: 0, next: 0, unescaped: Vec::new() };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::Mark(END) => call.give(value),
        other => Err(decoder.unexpected("the end", other)),
    }
}

const END: u8 = 0;

#[derive(Clone, Copy)]
enum Token<'a> {
    Mark(u8),
    Scalar(Value<'a>),
    Invalid(&'static str),
}

struct Decoder<'a, 's> {
    lua: Lua<'a>,
    settings: &'s Settings,
    text: Text<'a>,
    /// Where the last token starts, or its fault is.
    start: usize,
    next: usize,
    unescaped: Vec<u8>,
}

impl<'a> Decoder<'a, '_> {
    fn value(&mut self, token: Token<'a>, depth: usize) -> Outcome<'a, Value<'a>> {
        let (end, expected) = match token {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'[') => (b']', "comma or array end"),
            Token::Mark(b'{') => (b'}', "comma or object end"),
            other => return Err(self.unexpected("value", other)),
        };
        if depth >= self.settings.decode_depth.min(MAX_DEPTH) {
            return Err(self.too_deep(depth + 1));
        }
        let (table, mut token) = (self.lua.table(0)?, self.token()?);
        if matches!(token, Token::Mark(mark) if mark == end) {
            return Ok(table.into());
        }
        for index in 1usize.. {
            let key = if end == b']' { index.into() } else { self.key(&mut token)? };
            self.lua.set(table, key, self.value(token, depth + 1)?)?;
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == end => break,
                other => return Err(self.unexpected(expected, other)),
            };
        }
        Ok(table.into())
    }

    /// Takes a key and its colon, and leaves the token after them.
    fn key(&mut self, token: &mut Token<'a>) -> Outcome<'a, Value<'a>> {
        let Token::Scalar(key @ Value::String(_)) = *token else {
            return Err(self.unexpected("object key string", *token));
        };
        *token = match self.token()? {
            Token::Mark(b':') => self.token()?,
            other => return Err(self.unexpected("colon", other)),
        };
        Ok(key)
    }

    fn rest(&self) -> &'a [u8] {
        self.text.bytes().get(self.next..).unwrap_or_default()
    }

    #[inline(never)]
    fn token(&mut self) -> Outcome<'a, Token<'a>> {
        self.lua.spend(4)?;
        self.next += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.start = self.next;
        let rest = self.rest();
        let (token, length) = match rest.first().copied().unwrap_or(END) {
            mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',' | END) => (Token::Mark(mark), 1),
            b'"' => return self.string(),
            _ if rest.starts_with(b"true") => (Token::Scalar(Value::Boolean(true)), 4),
            _ if rest.starts_with(b"false") => (Token::Scalar(Value::Boolean(false)), 5),
            _ if rest.starts_with(b"null") => (Token::Scalar(Value::Null), 4),
            _ => self.number(),
        };
        self.next += length;
        Ok(token)
    }

    fn number(&self) -> (Token<'a>, usize) {
        let rest = self.rest();
        let unsigned = rest.strip_prefix(b"-").unwrap_or(rest);
        let starts =
            |word: &[u8]| unsigned.get(..3).is_some_and(|it| it.eq_ignore_ascii_case(word));
        // What C reads as a number, and JSON does not.
        let is_lax = rest.starts_with(b"+")
            || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
            || starts(b"inf")
            || starts(b"nan");
        let is_refused = is_lax && !self.settings.decodes_invalid_numbers;
        if !matches!(rest, [b'-' | b'0'..=b'9', ..]) && (is_refused || !is_lax) {
            return (Token::Invalid("invalid token"), 0);
        }
        match self.lua.read_number(self.text, self.next) {
            (number, length @ 1..) if !is_refused => (Token::Scalar(number.into()), length),
            _ => (Token::Invalid("invalid number"), 0),
        }
    }

    fn string(&mut self) -> Outcome<'a, Token<'a>> {
        self.unescaped.clear();
        self.next += 1;
        let fault = loop {
            let rest = self.rest();
            let plain = rest.iter().take_while(|byte| !b"\"\\\0".contains(byte)).count();
            self.unescaped.extend_from_slice(&rest[..plain]);
            self.next += plain;
            match rest[plain..] {
                [b'"', ..] => {
                    self.next += 1;
                    return Ok(Token::Scalar(self.lua.string(&self.unescaped)?));
                }
                [b'\\', b'u', ..] => {
                    let Some((char, length)) = unicode_escape(&rest[plain..]) else {
                        break "invalid unicode escape code";
                    };
                    self.unescaped.extend(char.encode_utf8(&mut [0; 4]).bytes());
                    self.next += length;
                }
                [b'\\', ref after @ ..] => {
                    let Some(byte) = after.first().copied().and_then(simple_escape) else {
                        break "invalid escape code";
                    };
                    self.unescaped.push(byte);
                    self.next += 2;
                }
                _ => break "unexpected end of string",
            }
        };
        self.start = self.next;
        Ok(Token::Invalid(fault))
    }

    #[cold]
    fn too_deep(&self, depth: usize) -> Fault<'a> {
        format!("Found too many nested data structures ({depth}) at character {}", self.next).into()
    }

    #[cold]
    fn unexpected(&self, expected: &str, token: Token<'a>) -> Fault<'a> {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(b',') => "T_COMMA",
            Token::Mark(_) => "T_END",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::Invalid(fault) => fault,
        };
        format!("Expected {expected} but found {found} at character {}", self.start + 1).into()
    }
}

fn simple_escape(letter: u8) -> Option<u8> {
    b"\"\\/btnfr".iter().position(|&it| it == letter).map(|place| b"\"\\/\x08\t\n\x0c\r"[place])
}

/// The character of one `\uXXXX`, or of a pair of surrogates, and how long that is.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |start: usize| {
        let digits = text.get(start..start + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |sum, &it| Some(sum << 4 | char::from(it).to_digit(16)? as u16))
    };
    let char = char::decode_utf16([0, 6].into_iter().map_while(unit)).next()?.ok()?;
    Some((char, 6 * char.len_utf16()))
}
