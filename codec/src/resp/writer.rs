//! Writing replies and requests.

/// The version of RESP that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    #[default]
    Resp2,
    Resp3,
}

/// Appends replies to a buffer. An aggregate is its header, then its elements.
#[derive(Debug)]
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    version: Version,
}

impl<'a> Writer<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, version: Version) -> Self {
        Self { start: out.len(), out, version }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// How much this writer has appended.
    #[inline]
    pub fn written_bytes(&self) -> usize {
        self.out.len() - self.start
    }

    /// Takes back all but the first `bytes` that this writer appended.
    pub fn truncate(&mut self, bytes: usize) {
        self.out.truncate(self.start + bytes);
    }

    /// Appends bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text);
    }

    /// `text` starts with its code, such as `ERR`.
    pub fn error(&mut self, text: &str) {
        self.line(b'-', text);
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.header(b':', number);
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.header(b'$', bytes.as_ref().len());
        self.raw(bytes.as_ref());
        self.raw(b"\r\n");
    }

    /// A number that is printed already.
    pub fn double(&mut self, text: &[u8]) {
        match self.version {
            Version::Resp2 => self.bulk(text),
            Version::Resp3 => [b",", text, b"\r\n"].iter().for_each(|part| self.raw(part)),
        }
    }

    /// Text for a person to read.
    pub fn verbatim(&mut self, text: &str) {
        if self.version == Version::Resp2 {
            return self.bulk(text);
        }
        self.header(b'=', "txt:".len() + text.len());
        ["txt:", text, "\r\n"].iter().for_each(|part| self.raw(part.as_bytes()));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.version == Version::Resp2 { b"$-1\r\n" } else { b"_\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.version == Version::Resp2 { b"*-1\r\n" } else { b"_\r\n" });
    }

    #[inline]
    pub fn array(&mut self, elements: usize) {
        self.header(b'*', elements);
    }

    pub fn set(&mut self, elements: usize) {
        self.header(if self.version == Version::Resp2 { b'*' } else { b'~' }, elements);
    }

    /// What a client did not ask for, such as a message.
    pub fn push(&mut self, elements: usize) {
        self.header(if self.version == Version::Resp2 { b'*' } else { b'>' }, elements);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.version {
            Version::Resp2 => self.array(2 * pairs),
            Version::Resp3 => self.header(b'%', pairs),
        }
    }

    #[inline]
    fn header(&mut self, kind: u8, number: impl itoa::Integer) {
        self.out.push(kind);
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    /// A line break in quoted input would let a client forge a reply, so it becomes a space.
    fn line(&mut self, kind: u8, text: &str) {
        self.out.push(kind);
        self.out.extend(text.bytes().map(|byte| if b"\r\n".contains(&byte) { b' ' } else { byte }));
        self.raw(b"\r\n");
    }
}

/// Appends a request.
#[inline]
pub fn write_command(out: &mut Vec<u8>, words: &[impl AsRef<[u8]>]) {
    let mut writer = Writer::new(out, Version::Resp2);
    writer.array(words.len());
    words.iter().for_each(|word| writer.bulk(word));
}
