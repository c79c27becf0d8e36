//! IP addresses: who is calling, and whether two callers are in the same place.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

/// A list of networks from the settings.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(transparent)]
pub struct Networks(Vec<Network>);

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| format!("{text:?} is not an address or a network like \"10.0.0.0/8\""))
    }
}

impl Networks {
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|network| network.0.contains(&ip))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The caller's IP: the nearest hop that isn't one of these trusted proxies. Hops further
    /// out are the caller's own words.
    pub fn caller<'a>(
        &self,
        peer: IpAddr,
        forwarded_for: impl DoubleEndedIterator<Item = &'a [u8]>,
    ) -> IpAddr {
        let mut hops = forwarded_for.rev().flat_map(|header| header.rsplit(|&byte| byte == b','));
        let mut ip = peer;
        while self.contains(ip) {
            match hops.next().and_then(|hop| parse_ip(str::from_utf8(hop).ok()?)) {
                Some(hop) => ip = hop,
                None => break,
            }
        }
        ip
    }
}

/// Reads an IP address, with or without the port and brackets that some proxies add.
pub fn parse_ip(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let ip = match text.parse::<std::net::SocketAddr>() {
        Ok(socket) => socket.ip(),
        Err(_) => text.trim_matches(['[', ']']).parse().ok()?,
    };
    Some(ip.to_canonical())
}

/// What limits count by: an IPv4 address, or an IPv6 /64, since one customer holds a whole /64.
pub fn network_of(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() >> 64 << 64).into()),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Distance {
    SameNetwork,
    OtherNetwork,
    CannotTell,
}

pub fn distance(one: Option<IpAddr>, other: Option<IpAddr>) -> Distance {
    match one.zip(other) {
        Some((a, b)) if a.is_loopback() && b.is_loopback() => Distance::SameNetwork,
        Some((a, b)) if a.is_loopback() || b.is_loopback() => Distance::OtherNetwork,
        Some((a, b)) if network_of(a) == network_of(b) => Distance::SameNetwork,
        Some((a, b)) if a.is_ipv4() == b.is_ipv4() => Distance::OtherNetwork,
        _ => Distance::CannotTell,
    }
}

pub fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || parse_ip(host).is_some_and(|ip| ip.is_loopback())
}

pub fn is_loopback_url(url: &url::Url) -> bool {
    url.host_str().is_some_and(is_loopback_host)
}

/// Whether secrets may be sent there: HTTPS, or plain HTTP that never leaves this machine.
pub fn is_private_channel(url: &url::Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback_url(url))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn caller(peer: &str, headers: &[&[u8]]) -> String {
        let proxies: Networks = serde_json::from_str(r#"["10.0.0.0/8"]"#).unwrap();
        proxies.caller(peer.parse().unwrap(), headers.iter().copied()).to_string()
    }

    #[test]
    fn the_callers_ip_is_the_nearest_untrusted_hop() {
        assert_eq!(caller("192.0.2.1", &[b"198.51.100.7"]), "192.0.2.1");
        assert_eq!(
            caller("10.0.0.1", &[b"198.51.100.7, 192.0.2.1:4711", b"10.0.0.2"]),
            "192.0.2.1"
        );
        assert_eq!(caller("10.0.0.1", &[b"[2001:db8::1]:80"]), "2001:db8::1");
        assert_eq!(caller("10.0.0.1", &[b"::ffff:192.0.2.1"]), "192.0.2.1");
        assert_eq!(caller("10.0.0.1", &[b"198.51.100.7, unknown"]), "10.0.0.1");
    }

    #[test]
    fn only_ips_that_are_surely_apart_count_as_another_network() {
        let between = |a: &str, b: &str| distance(a.parse().ok(), b.parse().ok());
        assert_eq!(between("127.0.0.2", "::1"), Distance::SameNetwork);
        assert_eq!(between("2001:db8::1", "2001:db8::2"), Distance::SameNetwork);
        assert_eq!(between("2001:db8::1", "2001:db8:1::1"), Distance::OtherNetwork);
        assert_eq!(between("192.0.2.1", "192.0.2.2"), Distance::OtherNetwork);
        assert_eq!(between("192.0.2.1", "2001:db8::1"), Distance::CannotTell);
    }

    proptest! {
        #![proptest_config(crate::base::random::seeded())]

        #[test]
        fn nothing_a_caller_writes_changes_its_ip(forged: Vec<u8>) {
            let appended = [forged.as_slice(), b", 192.0.2.1"].concat();
            prop_assert_eq!(caller("10.0.0.1", &[&forged, &appended]), "192.0.2.1");
        }
    }
}
