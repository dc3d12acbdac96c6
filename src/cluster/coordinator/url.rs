//! The value of `--cluster`.

use std::fmt;
use std::str::FromStr;

use crate::rpc::connect::{Credentials, Target};

const EXPECTED: &str = "expected etcd://HOST:PORT[,HOST:PORT]/NAME or kubernetes://NAMESPACE/NAME";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClusterUrl {
    pub place: Place,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Place {
    Etcd { endpoints: Vec<String> },
    Kubernetes { namespace: String },
}

/// As Kubernetes has it, so that a name fits either coordinator.
fn label(what: &str, text: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    let is_label = (1..=63).contains(&text.len())
        && text.bytes().all(is_plain)
        && text.trim_matches('-') == text;
    is_label.then(|| text.to_owned()).ok_or_else(|| {
        format!(
            "the {what} must be 1 to 63 lowercase letters and digits, with any '-' between them"
        )
    })
}

impl FromStr for ClusterUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(EXPECTED)?;
        if rest.contains('@') {
            return Err("give the user as --cluster-user, with --cluster-password-file".into());
        }
        if rest.contains("://") {
            return Err(format!("{EXPECTED}; --cluster-ca turns TLS on"));
        }
        let (place, name) = rest.trim_end_matches('/').split_once('/').ok_or(EXPECTED)?;
        let endpoint = |it: &str| match Target::new(it.trim(), Credentials::default()) {
            Ok(_) if !it.trim().starts_with("unix:") => Ok(it.trim().to_owned()),
            _ => Err(format!("expected HOST:PORT for each of etcd's endpoints, but got {it:?}")),
        };
        let place = match scheme {
            "etcd" => {
                Place::Etcd { endpoints: place.split(',').map(endpoint).collect::<Result<_, _>>()? }
            }
            "kubernetes" => Place::Kubernetes { namespace: label("namespace", place)? },
            _ => return Err(EXPECTED.into()),
        };
        Ok(Self { place, name: label("cluster's name", name)? })
    }
}

impl fmt::Display for ClusterUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Etcd { endpoints } => write!(formatter, "etcd://{}", endpoints.join(",")),
            Place::Kubernetes { namespace } => write!(formatter, "kubernetes://{namespace}"),
        }?;
        write!(formatter, "/{}", self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_read_as_people_type_it() {
        for (typed, plain) in [
            ("etcd://a:2379/pages", "etcd://a:2379/pages"),
            (" etcd://a:1, [::1]:2/pages-2/ ", "etcd://a:1,[::1]:2/pages-2"),
            ("kubernetes://web/pages", "kubernetes://web/pages"),
        ] {
            assert_eq!(typed.parse::<ClusterUrl>().unwrap().to_string(), plain);
        }
    }

    #[test]
    fn a_slip_is_refused_with_its_cause() {
        for (typed, cause) in [
            ("pages", "expected etcd://"),
            ("k8s://web/pages", "expected etcd://"),
            ("etcd://a:2379", "/NAME"),
            ("etcd://a/pages", "HOST:PORT for each"),
            ("etcd://a:1,/pages", "HOST:PORT for each"),
            ("etcd://https://a:1/pages", "--cluster-ca"),
            ("etcd://root:secret@a:1/pages", "--cluster-password-file"),
            ("etcd://a:1/Pages", "cluster's name"),
            ("etcd://a:1/a/b", "cluster's name"),
            ("kubernetes:///pages", "namespace"),
            ("kubernetes://web/../secrets", "cluster's name"),
        ] {
            let error = typed.parse::<ClusterUrl>().unwrap_err();
            assert!(error.contains(cause) && !error.contains("secret@"), "{typed}: {error}");
        }
    }
}
