//! A socket that never blocks, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use rustls::ClientConnection;

pub(super) struct Socket {
    pub tcp: TcpStream,
    pub tls: Option<Box<ClientConnection>>,
}

/// With TLS too, a read that does not fill the buffer has left nothing behind.
impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.tcp.read(buffer) };
        let mut filled = 0;
        while filled < buffer.len() {
            match tls.reader().read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(bytes) => filled += bytes,
                Err(error) if error.kind() != ErrorKind::WouldBlock && filled == 0 => {
                    return Err(error);
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => break,
                Err(_) => match tls.read_tls(&mut self.tcp) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock && filled > 0 => break,
                    read => {
                        _ =
                            read.and_then(|_| tls.process_new_packets().map_err(io::Error::other))?
                    }
                },
            }
        }
        Ok(filled)
    }
}

/// What TLS has taken may wait for a flush.
impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        match &mut self.tls {
            Some(tls) if tls.is_handshaking() => Err(ErrorKind::WouldBlock.into()),
            Some(tls) => tls.writer().write(bytes),
            None => self.tcp.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.tcp)?;
        }
        Ok(())
    }
}
