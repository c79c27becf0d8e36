//! Lets writes that arrive together share one commit.

use tokio::sync::{Mutex, mpsc, oneshot};

use crate::base::error::{Error, Result};

const MAX_WAITING: usize = 16_384;
const MAX_BATCH: usize = 256;

type Request<In, Out> = (In, oneshot::Sender<Result<Out>>);

pub struct Batcher<In, Out> {
    sender: mpsc::Sender<Request<In, Out>>,
    receiver: Mutex<mpsc::Receiver<Request<In, Out>>>,
}

impl<In, Out> Default for Batcher<In, Out> {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        Self { sender, receiver: Mutex::new(receiver) }
    }
}

impl<In, Out> Batcher<In, Out> {
    pub async fn submit(&self, input: In) -> Result<Out> {
        let (reply, answer) = oneshot::channel();
        self.sender.try_send((input, reply)).map_err(|_| Error::Busy)?;
        answer.await.map_err(|_| Error::Busy)?
    }

    /// Serves for ever. `commit` gives one output for each input, in order.
    pub async fn serve<F>(&self, commit: impl Fn(Vec<In>) -> F)
    where
        F: Future<Output = Result<Vec<Out>>>,
    {
        let mut receiver = self.receiver.lock().await;
        let mut batch = Vec::new();
        while receiver.recv_many(&mut batch, MAX_BATCH).await > 0 {
            // Requests that are already at the door get to join.
            tokio::task::yield_now().await;
            batch.extend(std::iter::from_fn(|| receiver.try_recv().ok()).take(MAX_BATCH));
            let (inputs, replies): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            // A caller that has hung up needs no answer.
            match commit(inputs).await {
                Ok(outputs) => replies
                    .into_iter()
                    .zip(outputs)
                    .for_each(|(reply, output)| drop(reply.send(Ok(output)))),
                Err(error) => {
                    replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone()))))
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_full_queue_refuses() {
        let batcher = Batcher::<(), ()>::default();
        assert!((0..MAX_WAITING).all(|_| batcher.submit(()).now_or_never().is_none()));
        assert!(matches!(batcher.submit(()).now_or_never(), Some(Err(Error::Busy))));
    }
}
