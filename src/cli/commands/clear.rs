//! `warmcache clear`.

use super::prelude::*;

#[derive(Args)]
pub(crate) struct Clear {
    /// Only keys that start with this
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    prefix: Option<String>,
    #[command(flatten)]
    confirm: Confirm,
}

impl Clear {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let effect = |stats: &Stats| match &self.prefix {
            None => format!("this removes all of its {}.", contents(stats)),
            Some(prefix) => format!(
                "of its {}, this removes those whose keys begin with {prefix:?}.",
                units::entries(stats.size())
            ),
        };
        self.confirm.ask(&remote, effect).await?;
        let request =
            proto::ClearRequest { prefix: self.prefix.unwrap_or_default(), ..Default::default() };
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            node.admin().clear(node.request(request.clone(), None)).await
        });
        spinning("clearing", call).await.print(output, |reply| {
            (
                json!({ "removed": reply.removed() }),
                format!("removed {}", units::entries(reply.removed())),
            )
        })
    }
}
