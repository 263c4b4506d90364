//! The forms of an address, and looking up names.

use crate::*;
use gopark::net::{ToSocketAddrs, lookup_host};
use gopark::{Runtime, scope};
use gopark_testing::{everywhere, on_procs, watchdog};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::{Mutex, mpsc};

#[test]
fn every_form_that_std_takes_connects() {
    everywhere(|| {
        let listener = listener();
        let address = listener.local_addr().unwrap();
        let (ip, port, text) = (Ipv4Addr::LOCALHOST, address.port(), address.to_string());
        for stream in [
            TcpStream::connect(address),
            TcpStream::connect(SocketAddrV4::new(ip, port)),
            TcpStream::connect((ip, port)),
            TcpStream::connect((IpAddr::from(ip), port)),
            TcpStream::connect(("127.0.0.1", port)),
            TcpStream::connect(("127.0.0.1".to_owned(), port)),
            TcpStream::connect(&[address][..]),
            TcpStream::connect(text.as_str()),
            TcpStream::connect(&text),
            TcpStream::connect(text),
        ] {
            assert_eq!(stream.unwrap().peer_addr().unwrap(), address);
        }
    });
}

#[test]
fn looking_up_a_name_fits_the_default_stack() {
    on_procs(1, || {
        assert!(lookup_host("localhost:1").unwrap().next().unwrap().ip().is_loopback());
        let listener = TcpListener::bind("localhost:0").unwrap();
        let client = TcpStream::connect(("localhost", listener.local_addr().unwrap().port()));
        carries(client.unwrap(), listener.accept().unwrap().0);
    });
}

#[test]
fn a_malformed_or_empty_address_is_invalid_input() {
    everywhere(|| {
        fails(TcpStream::connect("127.0.0.1"), ErrorKind::InvalidInput);
        fails(TcpListener::bind("127.0.0.1:65536"), ErrorKind::InvalidInput);
        fails(TcpStream::connect(&[][..] as &[SocketAddr]), ErrorKind::InvalidInput);
    });
}

#[test]
fn a_slow_lookup_does_not_stall_its_processor() {
    struct Resolver(Mutex<mpsc::Receiver<SocketAddr>>);
    impl ToSocketAddrs for Resolver {}
    impl std::net::ToSocketAddrs for Resolver {
        type Iter = std::iter::Once<SocketAddr>;

        fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
            assert!(gopark::task::current().is_none(), "runs as plain thread code");
            Ok(std::iter::once(self.0.lock().unwrap().recv().unwrap()))
        }
    }
    let _watchdog = watchdog();
    Runtime::builder().procs(1).lanes(1).build().unwrap().run(|| {
        let (listener, (answer, question)) = (listener(), mpsc::channel());
        scope(|s| {
            s.spawn(|| answer.send(listener.local_addr().unwrap()).unwrap());
            let client = TcpStream::connect(Resolver(Mutex::new(question))).unwrap();
            carries(client, listener.accept().unwrap().0);
        });
    });
}
