import { query } from "../../origin";

export const getStaticPaths = () => ({ paths: ["/legacy/listed"], fallback: false });

export async function getStaticProps({ params }) {
  return { props: { text: await query(params.id) } };
}

export default function Page({ text }) {
  return <main>{text}</main>;
}
